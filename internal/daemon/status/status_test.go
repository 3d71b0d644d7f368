package status

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/control"
	"github.com/longhaul-proxy/longhaul/proxy"
)

func bulkFlow() proxy.Flow {
	return proxy.Flow{
		Local: netip.MustParseAddrPort("10.1.0.5:40000"), Remote: netip.MustParseAddrPort("10.8.1.2:443"),
		Route: "eu", Algorithm: "ctcp", State: "established", MSS: 1000, Window: 5e6, DelayWindow: 2e6, PeerWindow: 3 << 20,
		RTT: 100 * time.Millisecond, MinRTT: 99 * time.Millisecond, DeliveryRate: 3e7, Limit: proxy.LimitReceiver,
		Counters: proxy.Counters{Sent: 1 << 30, Retransmissions: 7},
	}
}

func TestExplain(t *testing.T) {
	for want, change := range map[string]func(*proxy.Flow){
		"3 MiB allows 252 Mbit/s at this RTT. On the peer, raise the last value of net.ipv4.tcp_rmem": func(*proxy.Flow) {},

		"not reading":                 func(f *proxy.Flow) { f.PeerWindow = 0 },
		"handshake":                   func(f *proxy.Flow) { f.State = "connecting" },
		`max_rate of route "eu"`:      func(f *proxy.Flow) { f.Limit = proxy.LimitRate },
		"--memory-limit":              func(f *proxy.Flow) { f.Limit = proxy.LimitMemory },
		"by the application":          func(f *proxy.Flow) { f.Limit = proxy.LimitApplication },
		"run longhaul at the peer":    func(f *proxy.Flow) { f.Limit, f.Received = proxy.LimitApplication, 1<<40 },
		"still growing":               func(f *proxy.Flow) { f.Limit, f.Phase = proxy.LimitWindow, "slow-start" },
		"queues add 50.0 ms":          func(f *proxy.Flow) { f.Limit, f.MinRTT = proxy.LimitWindow, 50*time.Millisecond },
		"paces at 800 Mbit/s":         func(f *proxy.Flow) { f.Limit, f.Algorithm, f.PacingRate = proxy.LimitWindow, "bbr", 1e8 },
		"timing out":                  func(f *proxy.Flow) { f.Limit, f.Window, f.Timeouts = proxy.LimitWindow, 1000, 3 },
		"4, with 0.098% of the bytes": func(f *proxy.Flow) { f.Limit, f.LossEvents, f.Retransmitted = proxy.LimitWindow, 4, 1<<20 },
	} {
		flow := bulkFlow()
		if change(&flow); !strings.Contains(Explain(flow), want) {
			t.Errorf("want %q in %q", want, Explain(flow))
		}
	}
}

func TestShow(t *testing.T) {
	flows, _ := json.Marshal([]proxy.Flow{bulkFlow()})
	nodes, _ := json.Marshal([]control.Node{{ID: "db\x1b[2J", State: control.NodeRejected, Version: "v1", Offered: "v2", Error: "bad cluster"}})
	for _, c := range []struct {
		body    []byte
		options Options
		want    string
	}{
		{flows, Options{}, "10.1.0.5:40000 -> 10.8.1.2:443 eu split ctcp 5000 2000 100.0 ms 240 Mbit/s 1 GiB 0 B 7 validated Limited by the peer's"},
		{flows, Options{JSON: true}, `"explanation": "Limited by the peer's`},
		{[]byte("[]"), Options{}, "No flows"},
		{[]byte("[]"), Options{JSON: true}, "[]"},
		{nodes, Options{Nodes: true}, "db?[2J rejected v1 v2 - bad cluster"},
		{flows[:50], Options{}, "did not send a complete listing"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/obstacles" || r.URL.Path == "/policy" {
				http.NotFound(w, r) // as an older proxy answers
				return
			}
			_, _ = w.Write(c.body)
		}))
		var out strings.Builder
		c.options.Admin = server.URL
		if err := Show(t.Context(), &out, c.options); err != nil {
			out.WriteString(err.Error())
		}
		if got := strings.Join(strings.Fields(out.String()), " "); !strings.Contains(got, c.want) {
			t.Errorf("want %q in %q", c.want, got)
		}
		server.Close()
	}
}
