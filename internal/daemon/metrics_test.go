package daemon

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/longhaul-proxy/longhaul/internal/testkit"
	"github.com/longhaul-proxy/longhaul/proxy"
)

// scrape returns the metrics of a proxy with every source, and of its control server.
func scrape(t *testing.T) (ofProxy, ofControl string) {
	file := writePolicy(t, t.TempDir(), "eu")
	server, sources := launchControl(t, file, "127.0.0.1:0")
	webhook, _ := launchWebhook(t)
	sources.Config = file
	path := &fakePath{}
	r := launchProxy(t, path, RunOptions{Sources: sources, LogFlows: true, Supervisor: &Supervisor{Reports: io.Discard, Restarts: 2}})
	r.awaitReadiness(http.StatusOK)
	path.onClose(proxy.Flow{Route: "eu", Algorithm: "stcp", RTT: 80 * time.Millisecond, Window: 1000}, errors.New("reset by peer"))
	if lines := r.logs.FilterMessage("flow closed").All(); len(lines) != 1 || lines[0].ContextMap()["error"] != "reset by peer" {
		t.Errorf("logged %v", lines)
	}
	testkit.Eventually(t, "the node is in sync", func() bool {
		_, ofControl = server.get("/metrics")
		return strings.Contains(ofControl, `longhaul_control_nodes{state="synced"} 1`)
	})
	_, ofProxy = r.get("/metrics")
	_, ofWebhook := webhook.get("/metrics")
	return ofProxy, ofControl + strings.Join(regexp.MustCompile(`.*longhaul_webhook.*\n`).FindAllString(ofWebhook, -1), "")
}

func TestMetricValues(t *testing.T) {
	text, _ := scrape(t)
	const labels = `{algorithm="stcp",route="eu"} `
	for _, want := range []string{
		"flows_opened_total" + labels + "1", "flows_active" + labels + "2", "flows_failed_total" + labels + "3",
		"sent_bytes_total" + labels + "4", "received_bytes_total" + labels + "5", "retransmitted_bytes_total" + labels + "6",
		"retransmissions_total" + labels + "7", "loss_events_total" + labels + "8", "timeouts_total" + labels + "9",
		`flows_declined_total{reason="memory"} 10`, "buffer_used_bytes 11", "buffer_limit_bytes 12",
		`limited_seconds_total{algorithm="stcp",limit="receiver",route="eu"} 1.5`,
		"rtt_seconds_sum" + labels + "0.08", "congestion_window_bytes_sum" + labels + "1000",
		"sidecar_up 1", "sidecar_restarts_total 2", "drain_undelivered_bytes 0", `policy_missing{reason="unanswered"} 0`,
		"policy_routes 1", "policy_file_valid 1", "xds_connected 1", "xds_rejecting 0", `xds_updates_total{result="accepted"} 2`,
	} {
		if !strings.Contains(text, "\nlonghaul_"+want+"\n") {
			t.Errorf("no line longhaul_%s", want)
		}
	}
}

func pairs(pattern, text string) map[string]string {
	found := map[string]string{}
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found[m[1]] = m[2]
	}
	return found
}

func TestMetricsAreDocumentedAndConventional(t *testing.T) {
	ofProxy, ofControl := scrape(t)
	served := pairs(`# TYPE (longhaul_\w+) (\w+)`, ofProxy+ofControl)
	if documented := pairs("(?m)^\\| `(longhaul_\\w+)` \\| (\\w+) ", testkit.Page(t, "docs/metrics.md")); !maps.Equal(served, documented) {
		t.Errorf("served %v\ndocumented %v", served, documented)
	}
	for name := range pairs(`(longhaul_\w+?)(_bucket)?\b`, strings.Join(testkit.Blocks(t, "promql", "longhaul_"), "")) {
		if served[name] == "" {
			t.Errorf("a query uses %s, which is not served", name)
		}
	}
	for _, text := range []string{ofProxy, ofControl} {
		if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
			t.Errorf("promlint: %v, %v", problems, err)
		}
		// promtool runs the same linter, so the test holds without it.
		if promtool, err := exec.LookPath("promtool"); err == nil {
			cmd := exec.CommandContext(t.Context(), promtool, "check", "metrics")
			cmd.Stdin = strings.NewReader(text)
			if out, err := cmd.CombinedOutput(); err != nil {
				t.Errorf("promtool: %v\n%s", err, out)
			}
		}
	}
}
