#!/bin/sh
# Usage: notices.sh [BUILD FLAGS] PACKAGE
#
# Prints the licences and notices of Go and of every module that PACKAGE links, for the
# GOOS and GOARCH in the environment. It fails if a module has none.
set -eu
export LC_ALL=C

# licence_files DIR
licence_files() {
	find "$1" -maxdepth 1 -type f ! -name '*.go' \
		\( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' -o -iname 'patents*' \)
	# Terms that are kept under other names.
	case $1 in
	*/github.com/golang/freetype@*) find "$1" -path "$1/licenses/ftl.txt" ;; # chosen over the GPL
	*/golang.org/x/image@*/font/gofont) echo "$1/ttfs/README" ;;
	esac
}

# section TITLE ROOT reads the directories of linked packages. A licence may lie in any
# directory from there up to ROOT.
section() {
	files=$(while read -r dir; do
		while [ "${#dir}" -ge "${#2}" ]; do
			echo "$dir"
			dir=${dir%/*}
		done
	done | sort -u | while read -r dir; do licence_files "$dir"; done | sort)
	if [ -z "$files" ]; then
		echo "$0: $1 has no licence file" >&2
		exit 1
	fi
	echo "$files" | while read -r file; do
		printf '\n======== %s: %s\n\n' "$1" "${file#"$2"/}"
		cat "$file"
	done
}

packages=$(go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}|{{.Dir}}|{{$.Dir}}{{end}}{{end}}' "$@")

echo "longhaul contains the following software, each under the terms shown."
echo "It is based in part on the work of the FreeType Team (https://freetype.org)."

# Some distributions move Go's licence out of GOROOT. Its own x/sys module has the same one.
goroot=$(go env GOROOT)
[ -f "$goroot/LICENSE" ] || goroot=$(go list -m -f '{{.Dir}}' golang.org/x/sys)
echo "$goroot" | section "Go $(go env GOVERSION)" "$goroot"

echo "$packages" | cut -d '|' -f 1,2 | sort -u | while IFS='|' read -r module root; do
	echo "$packages" | grep -F "$module|" | cut -d '|' -f 3 | section "$module" "$root"
done
