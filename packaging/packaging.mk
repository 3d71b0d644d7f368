# Release artifacts, written to $(DIST). Run from the repository's root.
#
#   make image      one OCI archive for all ARCHES (needs buildah, and no daemon)
#   make packages   a .deb and a tarball for each of ARCHES

# The chart's appVersion is the image tag that it asks for by default.
RELEASE ?= $(shell sed -n 's/^appVersion: //p' charts/longhaul/Chart.yaml)
ARCHES ?= amd64 arm64
DIST ?= dist
RELEASE_BUILD_FLAGS ?= -trimpath
NFPM ?= go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# With one date on every file, the same commit gives the same packages and image digest.
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || date +%s)

release_binaries = $(ARCHES:%=$(DIST)/linux-%/longhaul)
image_archive = $(DIST)/longhaul_$(RELEASE).oci.tar

.PHONY: image packages always
.DELETE_ON_ERROR:
.SECONDARY: $(release_binaries)

image: $(image_archive) ## Build the container image as an OCI archive, without a daemon

packages: $(ARCHES:%=$(DIST)/longhaul_$(RELEASE)_%.deb) $(ARCHES:%=$(DIST)/longhaul_$(RELEASE)_linux_%.tar.gz) ## Build .deb packages and tarballs

$(DIST)/linux-%/longhaul: always
	CGO_ENABLED=0 GOOS=linux GOARCH=$* \
		go build $(RELEASE_BUILD_FLAGS) -ldflags "-s -w -X main.version=$(RELEASE)" -o $@ ./cmd/longhaul
	chmod 755 $@

$(image_archive): $(release_binaries)
	command -v buildah >/dev/null || .ci/install buildah
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) packaging/image.sh $@ $(RELEASE) $(DIST) $(ARCHES)

$(DIST)/longhaul_$(RELEASE)_%.deb: $(DIST)/linux-%/longhaul
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) RELEASE=$(RELEASE) ARCH=$* BINARY=$< \
		$(NFPM) package --config packaging/nfpm.yaml --packager deb --target $@

$(DIST)/longhaul_$(RELEASE)_linux_%.tar.gz: $(DIST)/linux-%/longhaul
	tar --create --gzip --file $@ --transform 's,^,longhaul_$(RELEASE)_linux_$*/,' \
		--owner=0 --group=0 --numeric-owner --mode=u+w,go=u,go-w --mtime=@$(SOURCE_DATE_EPOCH) \
		-C $(abspath $(<D)) longhaul -C $(CURDIR) LICENSE -C packaging longhaul.service longhaul.env policy.yaml
