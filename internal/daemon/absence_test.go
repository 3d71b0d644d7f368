package daemon

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/longhaul-proxy/longhaul/internal/daemon/status"
	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
	"github.com/longhaul-proxy/longhaul/internal/testkit"
)

func (r *running) status() (string, error) {
	var out strings.Builder
	err := status.Show(r.t.Context(), &out, status.Options{Admin: fmt.Sprint(r.started["admin"])})
	return out.String(), err
}

func TestStatusAndMetricsSayWhyThereIsNoPolicy(t *testing.T) {
	for reason, c := range map[string]struct {
		serve func(grpc.ServerStream) error
		cause string
	}{
		"unreachable": {nil, "connection refused"},
		"denied":      {func(grpc.ServerStream) error { return grpcstatus.Error(codes.Unauthenticated, "who?") }, "does not admit this proxy: who?"},
		"unanswered":  {func(s grpc.ServerStream) error { <-s.Context().Done(); return nil }, "has not sent one"},
	} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		if c.serve == nil {
			_ = listener.Close()
		} else {
			server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, s grpc.ServerStream) error { return c.serve(s) }))
			t.Cleanup(server.Stop)
			go func() { _ = server.Serve(listener) }()
		}
		sources := Sources{XDS: listener.Addr().String(), XDSAuth: xdsauth.Client{Plaintext: true}}
		r := launchProxy(t, &fakePath{}, RunOptions{Sources: sources})
		testkit.Eventually(t, "it says "+reason, func() bool {
			out, _ := r.status()
			_, metrics := r.get("/metrics")
			return strings.HasPrefix(out, "No policy yet, because") && strings.Contains(out, c.cause) &&
				strings.Contains(metrics, fmt.Sprintf("longhaul_policy_missing{reason=%q} 1", reason))
		})

		sources.XDSWait = time.Hour
		_, err = launchProxy(t, &fakePath{}, RunOptions{Sources: sources}).status()
		testkit.ErrorContains(t, err, "waiting for a policy")
	}
	if out, err := launchProxy(t, &fakePath{}, RunOptions{Sources: oneRemote}).status(); err != nil || !strings.Contains(out, "(flags): 1 route.\nNo flows") {
		t.Errorf("an idle proxy gives %v and %q", err, out)
	}
}
