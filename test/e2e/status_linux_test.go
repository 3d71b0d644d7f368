package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func TestStatusNamesTheLimit(t *testing.T) {
	t.Parallel()
	for limit, c := range map[string]struct {
		setting string
		start   func(*world)
	}{
		"congestion control":    {"algorithm: ctcp", func(w *world) { w.startBulk(w.connectApp()) }},
		"the max_rate of route": {"max_rate: 2Mbit", func(w *world) { w.startBulk(w.connectApp()) }},
		"net.ipv4.tcp_rmem": {"", func(w *world) {
			w.check(w.peer.Sysctl("net.ipv4.tcp_rmem=4096 32768 32768"))
			w.startBulk(w.connectApp())
		}},
		"is not reading": {"", func(w *world) {
			app, _ := w.connectApp(lab.IntOption(unix.SOL_SOCKET, unix.SO_RCVBUF, 32768))
			go func() { _, _ = app.Write(make([]byte, 4*MiB)) }()
		}},
		"Limited by the application": {"", func(w *world) { w.connectApp() }},
		"run longhaul at the peer": {"", func(w *world) {
			app, peer := w.connectApp()
			w.startBulk(peer, app)
		}},
	} {
		t.Run(limit, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, layout{}, lab.Config{Path: lab.NewPath(20*lab.Mbit, 40*ms, 50, 0)})
			w.startProxy("--config", w.policy(c.setting))
			c.start(w)
			var out string
			defer func() { t.Log("\n" + out) }()
			running := 0
			w.eventually("status says so five times running", func() bool {
				var err error
				out, err = w.app.Run(w.Context(), binary(t), "status")
				w.check(err)
				if running++; !strings.Contains(strings.Join(strings.Fields(out), " "), limit) {
					running = 0
				}
				return running == 5
			})
		})
	}
}

func TestListingsStayOnLoopbackWhenMetricsDoNot(t *testing.T) {
	t.Parallel()
	needProgram(t, "curl")
	w := newWorld(t, layout{}, lab.Config{})
	admin := fmt.Sprint(w.app.Addr[lab.IPv4], ":9470")
	w.startProxy("--admin", admin).flows()
	for path, want := range map[string]string{"/readyz": "200", "/metrics": "200", "/flows": "403", "/debug/pprof/": "403"} {
		code, err := w.peer.Run(w.Context(), "curl", "--noproxy", "*", "-so", "/dev/null", "-w", "%{http_code}", "http://"+admin+path)
		w.check(err)
		w.want(path, code, want)
	}
}

func TestIdleScraperDoesNotHoldUpTheDrain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	p := w.startProxy("--admin", ":9470", "--drain-timeout", "1h")
	scraper := http.Client{Transport: &http.Transport{DialContext: w.peer.DialContext}}
	defer scraper.CloseIdleConnections()
	response, err := scraper.Head(fmt.Sprint("http://", w.app.Addr[lab.IPv4], ":9470/healthz"))
	w.check(err)
	w.check(response.Body.Close())
	p.flow()
	w.check(p.Stop(w.within(patience)))
}

func TestLogAndExitStatusTellOfEveryCutFlow(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	p := w.startProxy("--log-flows", "--drain-timeout", "100ms")
	const flows = 30 // more than the log lets through of other errors
	var apps []socket
	for range flows {
		app, _ := w.connectApp()
		apps = append(apps, app)
	}
	w.setOutage(true)
	for _, app := range apps {
		app.say(strings.Repeat("never to arrive", 500)) // a small write would not be acknowledged
	}
	w.eventually("the proxy holds it all", func() bool {
		return !slices.ContainsFunc(p.flows(), func(f proxy.Flow) bool { return f.Undelivered == 0 })
	})
	for _, app := range apps {
		w.eventually("it has acknowledged some", func() bool { return app.info().Bytes_acked > 1000 })
	}
	exit, _ := errors.AsType[*exec.ExitError](p.Stop(w.within(patience)))
	if exit == nil || exit.ExitCode() != 3 || strings.Count(p.Output(), `"msg":"flow closed"`) != flows ||
		strings.Count(p.Output(), `"level":"error"`) < flows {
		t.Errorf("ended with %v, and printed:\n%s", exit, p.Output())
	}
}
