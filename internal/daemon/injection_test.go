package daemon

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
	"github.com/longhaul-proxy/longhaul/internal/inject"
)

// launchWebhook runs it alone, beside a mock of the API server that knows the namespace "on".
// Both have the same certificate, which the client trusts.
func launchWebhook(t *testing.T) (*running, *http.Client) {
	api := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/api/v1/namespaces/on" || r.Header.Get("Authorization") != "Bearer own" {
			http.Error(w, "no", http.StatusForbidden)
			return
		}
		fmt.Fprint(w, `{"metadata": {"labels": {"longhaul/inject": "enabled"}}}`)
	}))
	t.Cleanup(api.Close)
	host, port, _ := net.SplitHostPort(api.Listener.Addr().String())
	t.Setenv("KUBERNETES_SERVICE_HOST", host)
	t.Setenv("KUBERNETES_SERVICE_PORT", port)
	usualDir, usualLinger := serviceAccountDir, webhookLinger
	t.Cleanup(func() { serviceAccountDir, webhookLinger = usualDir, usualLinger })
	serviceAccountDir, webhookLinger = t.TempDir(), time.Hour

	key, err := x509.MarshalPKCS8PrivateKey(api.TLS.Certificates[0].PrivateKey)
	auth := xdsauth.Server{CertFile: filepath.Join(serviceAccountDir, "ca.crt"), KeyFile: filepath.Join(serviceAccountDir, "key")}
	if err := errors.Join(err,
		os.WriteFile(auth.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: api.Certificate().Raw}), 0o600),
		os.WriteFile(auth.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600),
		os.WriteFile(filepath.Join(serviceAccountDir, "token"), []byte("own"), 0o600),
	); err != nil {
		t.Fatal(err)
	}
	return launch(t, func(p Process) error {
		return Control(ControlOptions{Process: p, Auth: auth, Webhook: "127.0.0.1:0", Sidecar: inject.Sidecar{Image: "longhaul"}})
	}), api.Client()
}

func TestWebhook(t *testing.T) {
	r, client := launchWebhook(t)
	ask := func(namespace, remote string) string {
		response, err := client.Post(fmt.Sprint("https://", r.started["webhook"], "/inject"), "application/json", bytes.NewReader(fmt.Appendf(nil,
			`{"request": {"uid": "7", "kind": {"kind": "Pod"}, "namespace": %q, "object": {"apiVersion": "v1", "kind": "Pod",
			"metadata": {"annotations": {"longhaul/remote": %q}}, "spec": {"containers": [{"name": "app"}]}}}}`, namespace, remote)))
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		var review struct {
			Response struct {
				UID      string
				Allowed  bool
				Status   struct{ Message string }
				Warnings []string
				Patch    []byte
			}
		}
		if err := json.NewDecoder(response.Body).Decode(&review); err != nil {
			t.Fatal(err)
		}
		a := review.Response
		return fmt.Sprintf("%s %v %s%s %s", a.UID, a.Allowed, a.Status.Message, a.Warnings, a.Patch)
	}
	for result, c := range map[string]struct{ namespace, remote, want string }{
		"injected": {"on", "10.8.0.0/16", `7 true [] [{"op":"add","path":"/metadata/labels","value":{"longhaul/sidecar":"injected"}}`},
		"skipped":  {"on", "", "7 true [longhaul: no sidecar: its sidecar would have no routes"},
		"refused":  {"on", "eu.example", "7 false annotation longhaul/remote"},
		"failed":   {"secret", "10.8.0.0/16", "7 true [longhaul: no sidecar: cannot read the namespace: the API server answered 403"},
	} {
		if got := ask(c.namespace, c.remote); !strings.HasPrefix(got, c.want) {
			t.Errorf("got %s\nwant %s", got, c.want)
		}
		if _, metrics := r.get("/metrics"); !strings.Contains(metrics, fmt.Sprintf("longhaul_webhook_pods_total{result=%q} 1", result)) {
			t.Errorf("no pod is counted as %s", result)
		}
	}

	r.stop <- syscall.SIGTERM
	time.Sleep(100 * time.Millisecond)
	if got := ask("on", "10.8.0.0/16"); !strings.Contains(got, "injected") {
		t.Errorf("just after a signal it answers %s", got)
	}
}
