# `make image` builds the last stage without a daemon, giving it files made by the
# local Go toolchain in place of the stage "build".
FROM --platform=$BUILDPLATFORM docker.io/library/golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
ENV CGO_ENABLED=0 GOOS=linux GOARCH=$TARGETARCH GOFLAGS=-tags=grpcnotrace
RUN go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /longhaul ./cmd/longhaul
RUN packaging/notices.sh ./cmd/longhaul >/THIRD-PARTY-NOTICES

FROM scratch
COPY --from=build /longhaul /usr/bin/longhaul
COPY LICENSE /usr/share/doc/longhaul/LICENSE
COPY --from=build /THIRD-PARTY-NOTICES /usr/share/doc/longhaul/THIRD-PARTY-NOTICES
ENV PATH=/usr/bin
LABEL org.opencontainers.image.title=longhaul \
      org.opencontainers.image.description="A transparent TCP proxy for long, fat paths" \
      org.opencontainers.image.licenses=Apache-2.0
# No USER: runtimes give added capabilities to root alone. `longhaul control` needs
# none and can run as anyone.
ENTRYPOINT ["/usr/bin/longhaul"]
