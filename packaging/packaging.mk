# Release artifacts, written to $(DIST). Run from the repository's root.
#
#   make image      one OCI archive for all ARCHES (needs buildah, and no daemon)
#   make packages   a .deb and a tarball for each of ARCHES

# The chart's appVersion is the image tag that it asks for by default.
RELEASE ?= $(shell sed -n 's/^appVersion: //p' charts/longhaul/Chart.yaml)
ARCHES ?= amd64 arm64
DIST ?= dist
RELEASE_BUILD_FLAGS ?= -trimpath
# gRPC's trace pages are never served, and their templates would make the linker keep
# every exported method in the program. The Dockerfile sets the same tag.
BUILD_TAGS := grpcnotrace
NFPM ?= go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

# With one date on every file, the same commit gives the same packages and image digest.
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || date +%s)

release_files = $(ARCHES:%=$(DIST)/linux-%/longhaul) $(ARCHES:%=$(DIST)/linux-%/THIRD-PARTY-NOTICES)
image_archive = $(DIST)/longhaul_$(RELEASE).oci.tar

.PHONY: image packages always
.DELETE_ON_ERROR:
.SECONDARY: $(release_files)

image: $(image_archive) ## Build the container image as an OCI archive, without a daemon

packages: $(ARCHES:%=$(DIST)/longhaul_$(RELEASE)_%.deb) $(ARCHES:%=$(DIST)/longhaul_$(RELEASE)_linux_%.tar.gz) ## Build .deb packages and tarballs

$(DIST)/linux-%/longhaul: always
	CGO_ENABLED=0 GOOS=linux GOARCH=$* \
		go build -tags $(BUILD_TAGS) $(RELEASE_BUILD_FLAGS) -ldflags "-s -w -X main.version=$(RELEASE)" -o $@ ./cmd/longhaul
	chmod 755 $@

$(DIST)/linux-%/THIRD-PARTY-NOTICES: $(DIST)/linux-%/longhaul
	CGO_ENABLED=0 GOOS=linux GOARCH=$* packaging/notices.sh -tags $(BUILD_TAGS) ./cmd/longhaul >$@
	chmod 644 $@

$(image_archive): $(release_files)
	command -v buildah >/dev/null || .ci/install buildah
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) packaging/image.sh $@ $(RELEASE) $(DIST) $(ARCHES)

$(DIST)/longhaul_$(RELEASE)_%.deb: $(DIST)/linux-%/longhaul $(DIST)/linux-%/THIRD-PARTY-NOTICES
	SOURCE_DATE_EPOCH=$(SOURCE_DATE_EPOCH) RELEASE=$(RELEASE) ARCH=$* BUILT=$(<D) \
		$(NFPM) package --config packaging/nfpm.yaml --packager deb --target $@

$(DIST)/longhaul_$(RELEASE)_linux_%.tar.gz: $(DIST)/linux-%/longhaul $(DIST)/linux-%/THIRD-PARTY-NOTICES
	tar --create --gzip --file $@ --transform 's,^,longhaul_$(RELEASE)_linux_$*/,' \
		--owner=0 --group=0 --numeric-owner --mode=u+w,go=u,go-w --mtime=@$(SOURCE_DATE_EPOCH) \
		-C $(abspath $(<D)) longhaul THIRD-PARTY-NOTICES -C $(CURDIR) LICENSE -C packaging longhaul.service longhaul.env policy.yaml
