# `make help` lists the targets. Each one installs the Debian packages that it
# needs, and uses sudo where it needs root.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := build
export PATH := $(PATH):/usr/sbin:$(CURDIR)/bin/tools

SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
MODULES := $(patsubst %/go.mod,%,$(shell find . -name go.mod -not -path './bin/*' -not -path './dist/*' | sort))
GOLANGCI_VERSION := v2.15.0
# The commit whose exported names every later one must keep.
RELEASED := f70899f
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF := $(CURDIR)/bin/tools/apidiff-$(APIDIFF_VERSION)
GOLANGCI := $(CURDIR)/bin/tools/golangci-lint-$(GOLANGCI_VERSION)

# None of these starts a service.
TEST_PACKAGES := gcc libc6-dev curl ethtool iperf3 iproute2 nftables openssh-client openssl rsync runc buildah umoci systemd
# These would, so they are only unpacked, and the libraries that they need installed.
SERVER_PACKAGES := nginx openssh-server postgresql-15 postgresql-client-15
SERVER_LIBRARIES := libicu72 libldap-2.5-0 libpq5 libreadline8 libwrap0 libxml2
KERNEL_PACKAGES := cpio debian-archive-keyring ethtool iproute2 kmod nftables ppp wireguard-tools xz-utils
CLUSTER_PACKAGES := buildah containernetworking-plugins iproute2 nftables runc
BPF_PACKAGES := clang-14 llvm-14 libbpf-dev linux-libc-dev

# These have no goroutines of their own, or do their work in another process.
# Every other package is tested under the race detector.
SEQUENTIAL := /(cc|config|test/e2e|internal/(sender|sim|units)|stack/internal/wire)(/|$$)

# The lab needs root. Only the test binaries get it, not the compiler.
AS_ROOT = $(if $(SUDO),-exec "sudo --preserve-env=CI env 'PATH=$$PATH' 'GOMODCACHE=$$(go env GOMODCACHE)'")
GO_TEST = go test -count=1 -timeout 40m $(AS_ROOT)

# Debian's suites with Linux 6.12, 6.1 and 5.10. The basics take a minute on
# each and the host set-ups ten, so by default only one runs those.
SUITES := trixie bookworm bullseye
HOST_SUITES := trixie

# What test-cluster runs, from conda-forge. The chart works from 1.29 on.
KUBERNETES := 1.34
HELM := 4
CLUSTER := bin/cluster
CLUSTER_PROGRAMS := $(CLUSTER)/kubernetes-$(KUBERNETES)-helm-$(HELM)
# Without -trimpath, which would compile everything a second time.
TEST_IMAGE = -f packaging/packaging.mk image ARCHES=$$(go env GOARCH) RELEASE_BUILD_FLAGS=

.PHONY: build demo quick test test-cluster check-api test-kernels test-hosts test-arm64 lint cross generate check-generated precompile help

build: ## Build bin/longhaul
	CGO_ENABLED=0 go build -tags $(BUILD_TAGS) -o bin/longhaul ./cmd/longhaul

demo: build ## Compare the kernel with longhaul on an emulated path (flags go in ARGS)
	$(SUDO) bin/longhaul demo $(ARGS)

quick: ## Run the tests that take seconds and need no root
	go test -short $$(go list ./... | grep -v /test/)

test: bin/tools/promtool bin/tools/servers ## Run every test that needs no virtual machine
	.ci/install $(TEST_PACKAGES) $(SERVER_LIBRARIES)
	$(GO_TEST) -race $$(go list ./... | grep -Ev '$(SEQUENTIAL)')
	$(GO_TEST) -p 1 $$(go list ./... | grep -E '$(SEQUENTIAL)')
	for module in $(filter-out .,$(MODULES)); do (cd $$module && $(GO_TEST) ./...); done

test-cluster: $(CLUSTER_PROGRAMS) $(CLUSTER)/containerd $(CLUSTER)/released-$(RELEASED) ## Test the chart and its docs in a one-node cluster (flags go in ARGS)
	.ci/install $(CLUSTER_PACKAGES)
	$(MAKE) --no-print-directory $(TEST_IMAGE) DIST=$(CLUSTER)/dist
	CGO_ENABLED=0 go build -o $(CLUSTER)/workload ./test/cluster/workload
	go test -c -tags cluster -o $(CLUSTER)/cluster.test ./test/cluster
	$(SUDO) test/cluster/sandbox $(CLUSTER)/cluster.test -test.v -test.parallel 16 -test.timeout 20m \
		-built $(CLUSTER) -programs $(CLUSTER_PROGRAMS) -released $(CLUSTER)/released-$(RELEASED) $(ARGS)

$(CLUSTER_PROGRAMS):
	@command -v micromamba >/dev/null || { echo "make test-cluster needs micromamba on the PATH, to fetch Kubernetes, etcd, CoreDNS and Helm from conda-forge." >&2; exit 1; }
	micromamba create --quiet --yes --prefix $(abspath $@) --override-channels --channel conda-forge \
		kubernetes-{server,node,client}=$(KUBERNETES) kubernetes-helm=$(HELM) etcd coredns || { rm -rf $@; exit 1; }

$(CLUSTER)/containerd:
	.ci/install --unpack $@ containerd

# The released chart and image. The source goes again, or the linters would find it.
$(CLUSTER)/released-$(RELEASED):
	.ci/install buildah
	source=$$(mktemp -d); trap 'rm -rf "$$source"' EXIT; git archive $(RELEASED) | tar -x -C "$$source"; \
		$(MAKE) --no-print-directory -C "$$source" $(TEST_IMAGE); \
		mv "$$source/charts" "$$source/dist"; mkdir -p $(@D); mv "$$source/dist" $@

test-kernels: ## Test on Linux 5.10, 6.1 and 6.12, under QEMU
	.ci/install $(KERNEL_PACKAGES) qemu-system-x86
	$(MAKE) --no-print-directory --jobs=$$(nproc) --output-sync $(SUITES:%=boot-%)

test-hosts: ## The same, with every host set-up on every kernel
	$(MAKE) --no-print-directory test-kernels HOST_SUITES='$(SUITES)'

boot-%: bin/kernels/%-amd64/root.cpio
	test/kernels/boot $(<D) amd64 -test.run '^Test(Kernel$(if $(filter $*,$(HOST_SUITES)),|Host))' $(ARGS)

test-arm64: ## Test on arm64 with the same kernels, under QEMU
	.ci/install $(KERNEL_PACKAGES) qemu-system-arm
	$(MAKE) --no-print-directory $(SUITES:%=bin/kernels/%-arm64/root.cpio)
	for suite in $(SUITES); do test/kernels/boot bin/kernels/$$suite-arm64 arm64 -test.run '^TestKernel' $(ARGS); done

.PRECIOUS: bin/kernels/%/root.cpio
bin/kernels/%/root.cpio: test/kernels/fetch
	test/kernels/fetch $(subst -, ,$*) $(@D)

lint: $(GOLANGCI) ## Run gofmt, go vet and golangci-lint
	@unformatted=$$("$$(go env GOROOT)/bin/gofmt" -l .); \
		[ -z "$$unformatted" ] || { echo "gofmt would change:" $$unformatted; exit 1; }
	for module in $(MODULES); do (cd $$module && go vet -tags cluster ./... && $(GOLANGCI) run --build-tags cluster); done

# The release's package e2e held only tests.
check-api: $(APIDIFF) ## Check that no Go program written against the release breaks
	@released=$$(mktemp -d); trap 'rm -rf "$$released"' EXIT; \
		git archive $(RELEASED) | tar -x -C "$$released" --exclude=e2e; \
		(cd "$$released" && $(APIDIFF) -m -w api $$(go list -m)); \
		broken=$$($(APIDIFF) -m -incompatible "$$released/api" $$(go list -m) 2> >(grep -v '^Ignoring internal' >&2)); \
		[ -z "$$broken" ] || { echo "$$broken"; exit 1; }

cross: ## Check that the command builds for macOS and Windows
	GOOS=darwin GOARCH=arm64 go build -o /dev/null ./cmd/longhaul
	GOOS=windows GOARCH=amd64 go build -o /dev/null ./cmd/longhaul

generate: ## Rebuild the committed BPF objects
	.ci/install $(BPF_PACKAGES)
	go generate ./...

check-generated: ## Check that the committed BPF objects match their source
	@snapshot() { git ls-files -z --cached --others --exclude-standard | xargs -0 sha256sum; }; \
		before=$$(snapshot); \
		$(MAKE) --no-print-directory generate; \
		diff <(echo "$$before") <(snapshot) || { echo "These files were stale; commit them as they are now."; exit 1; }

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 18

precompile:
	for module in $(filter-out .,$(MODULES)); do (cd $$module && go build -o /dev/null tool && go vet ./...); done
	$(MAKE) $(GOLANGCI) $(APIDIFF)

$(GOLANGCI):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)
	mv $(@D)/golangci-lint $@

$(APIDIFF):
	GOBIN=$(@D) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv $(@D)/apidiff $@

bin/tools/servers:
	.ci/install --unpack $@ $(SERVER_PACKAGES)

bin/tools/promtool:
	.ci/install --only-program promtool prometheus $(@D)

-include packaging/packaging.mk
