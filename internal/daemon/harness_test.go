package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/daemon/xdsauth"
	"github.com/longhaul-proxy/longhaul/internal/testkit"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// fakePath stands in for the proxy. If it is busy, its flows never finish.
type fakePath struct {
	table     atomic.Pointer[config.Table]
	refusal   error
	busy      bool
	carried   []proxy.Flow
	failed    chan error
	onClose   func(proxy.Flow, error)
	shutDowns atomic.Int32
}

func (p *fakePath) SetPolicy(t *config.Table) error {
	p.table.Store(t)
	return p.refusal
}

func (p *fakePath) Stats() proxy.Stats {
	return proxy.Stats{
		Routes: []proxy.RouteStats{{Route: "eu", Algorithm: "stcp", Opened: 1, Active: 2, Failed: 3, Counters: proxy.Counters{
			Sent: 4, Received: 5, Retransmitted: 6, Retransmissions: 7, LossEvents: 8, Timeouts: 9,
			Limited: map[proxy.Limit]time.Duration{proxy.LimitReceiver: 1500 * time.Millisecond},
		}}},
		Declined: map[string]int64{"memory": 10}, Joins: map[string]int64{"bulk": 14}, Leaves: map[string]int64{"stop": 15}, Dropped: map[string]int64{"checksum": 13}, Buffered: 11, BufferLimit: 12,
	}
}

func (p *fakePath) Shutdown(ctx context.Context) error {
	p.shutDowns.Add(1)
	if !p.busy {
		return nil
	}
	<-ctx.Done()
	return errors.New("reset 1 flow")
}

func (p *fakePath) CarriedFlows() []proxy.Flow { return p.carried }
func (*fakePath) Obstacles() []proxy.Obstacle  { return nil }
func (*fakePath) Ready() error                 { return nil }
func (*fakePath) Flows() []proxy.Flow          { return nil }
func (*fakePath) Interfaces() []string         { return []string{"eth0"} }
func (p *fakePath) Failed() <-chan error       { return p.failed }

func (p *fakePath) start(_ string, onClose func(proxy.Flow, error)) (DataPath, error) {
	p.onClose = onClose
	return p, nil
}

func (p *fakePath) route() string {
	if routes := p.table.Load().Routes(); len(routes) > 0 {
		return routes[0].Name
	}
	return ""
}

// running is a daemon on a goroutine.
type running struct {
	t    testing.TB
	logs *observer.ObservedLogs
	stop chan os.Signal
	// started holds the fields of that log line.
	started map[string]any
	wait    func() error
}

func launch(t testing.TB, daemon func(Process) error) *running {
	core, logs := observer.New(zap.InfoLevel)
	r, done := &running{t: t, logs: logs, stop: make(chan os.Signal, 4)}, make(chan error, 1)
	go func() {
		done <- daemon(Process{Version: "test", Log: zap.New(core), Admin: "127.0.0.1:0", Stop: r.stop})
	}()
	r.wait = sync.OnceValue(func() error { return <-done })
	t.Cleanup(func() {
		r.stop <- syscall.SIGTERM
		_ = r.terminate()
	})
	testkit.Eventually(t, "it has started", func() bool { return len(done) > 0 || logs.FilterMessage("started").Len() > 0 })
	if len(done) > 0 {
		t.Fatal(r.wait())
	}
	r.started = logs.FilterMessage("started").All()[0].ContextMap()
	return r
}

func launchProxy(t testing.TB, path *fakePath, o RunOptions) *running {
	return launch(t, func(p Process) error {
		o.Process, o.Start = p, path.start
		return Run(o)
	})
}

func launchControl(t testing.TB, file, listen string) (*running, Sources) {
	r := launch(t, func(p Process) error {
		return Control(ControlOptions{Process: p, Config: file, Listen: listen, Auth: xdsauth.Server{Plaintext: true}})
	})
	return r, Sources{XDS: fmt.Sprint(r.started["listen"]), XDSAuth: xdsauth.Client{Plaintext: true}, XDSWait: time.Hour}
}

func (r *running) terminate() error {
	r.stop <- syscall.SIGTERM
	return r.wait()
}

func (r *running) get(path string) (int, string) {
	r.t.Helper()
	response, err := http.Get(fmt.Sprint("http://", r.started["admin"], path))
	if err != nil {
		r.t.Fatal(err)
	}
	body, err := io.ReadAll(response.Body)
	if err := errors.Join(err, response.Body.Close()); err != nil {
		r.t.Fatal(err)
	}
	return response.StatusCode, string(body)
}

func (r *running) awaitReadiness(want int) {
	r.t.Helper()
	testkit.Eventually(r.t, fmt.Sprint("/readyz answers ", want), func() bool {
		code, _ := r.get("/readyz")
		return code == want
	})
}

// writePolicy writes a policy with one route into dir.
func writePolicy(t testing.TB, dir, route string) string {
	path := filepath.Join(dir, "policy.yaml")
	if err := os.WriteFile(path, fmt.Appendf(nil, "{version: 1, routes: {name: %s, remote: 10.8.0.0/16}}", route), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
