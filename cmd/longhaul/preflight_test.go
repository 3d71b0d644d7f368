package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/inject"
	"github.com/longhaul-proxy/longhaul/internal/testkit"
)

func TestPreflightNamesTheValue(t *testing.T) {
	dir, server := t.TempDir(), httptest.NewTLSServer(nil)
	defer server.Close()
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	if err := errors.Join(err, os.WriteFile(filepath.Join(dir, "tls.crt"), ca, 0o600),
		os.WriteFile(filepath.Join(dir, "tls.key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600)); err != nil {
		t.Fatal(err)
	}
	ownTLS := func(host string) string { return fmt.Sprintf("ownTLS: {dir: %q, host: %s, ca: %q}", dir, host, ca) }
	for values, cause := range map[string]string{
		"policy: '{version: 1, routes: []}'":                                 "",
		"policy: '{version: 1, routes: [{remotes: 10.8.0.0/16}]}'":           "the value policy: ",
		"sidecar: {image: a, extraArgs: [--algorithm=bbr]}":                  "",
		"sidecar: {image: a, extraArgs: [--split=never]}":                    "the value sidecar.extraArgs: ",
		"sidecar: {image: a, extraArgs: [--config=/absent.yaml]}":            "the image has no file /absent.yaml",
		"sidecar: {image: a, resources: {limits: {memory: 1Mi}}}":            "the value sidecar.resources.limits.memory: ",
		"gatewayArgs: [--config=" + gatewayPolicy + ", '--node-label=$(N)']": "",
		"gatewayArgs: [--config=" + gatewayPolicy + ", --remote=10.8.0.1]":   "the value gateway.extraArgs: give --remote or --config",
		ownTLS("example.com"):                    "",
		ownTLS("other.svc"):                      "not one for other.svc",
		"ownTLS: {dir: /absent}":                 "",
		"ownTLS: {dir: /absent, required: true}": "no such Secret",
		"later: true":                            "the chart and the image of one version",
	} {
		file := filepath.Join(dir, "values.yaml")
		if err := os.WriteFile(file, []byte(values), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := outputOf("", "preflight", file); cause != "" {
			testkit.ErrorContains(t, err, cause)
		} else if err != nil {
			t.Errorf("%s: %v", values, err)
		}
	}
}

func TestCheckedLimitsAreTheProxys(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the proxy runs on Linux only")
	}
	for _, p := range []proxyFlags{
		{memoryLimit: inject.LeastMemory - 1}, {maxFlows: mostFlows + 1}, {loops: mostLoops + 1},
		{memoryLimit: inject.LeastMemory, maxFlows: mostFlows, loops: mostLoops},
	} {
		p.interfaces = []string{"absent0"} // so that it never attaches
		_, err := startProxy(p, "", zap.NewNop(), nil)
		if checked := p.checkLimits(); errors.Is(err, fs.ErrInvalid) != (checked != nil) {
			t.Errorf("with %+v the proxy says %v, and the check %v", p, err, checked)
		}
	}
}
