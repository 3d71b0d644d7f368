#!/bin/sh
# Usage: image.sh ARCHIVE TAG DIR ARCH...
#
# Builds the Dockerfile's last stage around the files in each DIR/linux-ARCH, and writes
# the images as one OCI archive. Nothing is pulled, and buildah's own store is left alone.
set -eu
archive=$1 tag=$2 dir=$3
shift 3

command -v buildah >/dev/null || {
	echo "$0: buildah is not installed (apt-get install buildah); with Docker, build the Dockerfile instead" >&2
	exit 1
}

work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
scratch_buildah() { buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs "$@"; }

sed -n '/^FROM scratch/,$p' Dockerfile >"$work/Dockerfile"
for arch; do
	scratch_buildah build --quiet --pull-never --isolation chroot --identity-label=false \
		--timestamp "${SOURCE_DATE_EPOCH:-0}" --platform "linux/$arch" --manifest longhaul \
		--build-context "build=$dir/linux-$arch" --file "$work/Dockerfile" . >/dev/null
done
rm -f "$archive"
scratch_buildah manifest push --quiet --all --format oci longhaul "oci-archive:$archive:$tag"
