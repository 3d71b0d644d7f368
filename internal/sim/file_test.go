package sim

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/link"
)

const fullScenario = `
version: 1
duration: 2m
warmup: 30s
seed: 7
links:
  - {name: host, rate: 100Mbit}
  - {name: wan, rate: 1Gbit, queue: 500, mark_above: 5ms, loss: 1e-5, loss_every: 9000, reorder: 0.01}
flows:
  - name: backup
    count: 2
    algorithm: hstcp
    params: {high_decrease: 0.2, high_p: 1e-6}
    cwv: off
    slow_start: hystart++
    ecn: true
    max_rate: 80Mbit
    unpaced: true
    via: [wan]
    rtt: 120ms
    jitter: 1ms
    ack_every: 4
    receive_window: 4194304
    start: 1s
    transfers: [{pause: 2s, size: 2GB}]
    repeat: true
    reconnect: true
  - {algorithm: cubic, rtt: 20ms, web: true}
`

func TestParseScenario(t *testing.T) {
	got, err := ParseScenario([]byte(fullScenario))
	if err != nil {
		t.Fatal(err)
	}
	want := Scenario{
		Duration: 2 * time.Minute, Warmup: 30 * time.Second, Seed: 7,
		Links: []Link{
			{Name: "host", Config: link.Config{Rate: 100 * mbit, Queue: 250}},
			{Name: "wan", Config: link.Config{Rate: 1000 * mbit, Queue: 500, MarkAbove: 5 * ms, Loss: 1e-5, LossEvery: 9000, Reorder: 0.01}},
		},
		Flows: []Flow{{
			Name: "backup", Count: 2, ECN: true, MaxRate: 80 * mbit, Unpaced: true,
			Settings: cc.Settings{
				Algorithm: "hstcp", Params: map[string]float64{"high_decrease": 0.2, "high_p": 1e-6},
				CWV: cc.CWVOff, SlowStart: cc.SlowStartHyStart,
			},
			Via: []string{"wan"}, RTT: 120 * ms, Jitter: ms, AckEvery: 4, ReceiveWindow: 4 << 20, Start: time.Second,
			Source: Source{Transfers: []Transfer{{Pause: 2 * time.Second, Size: 2e9}}, Repeat: true, Reconnect: true},
		}, {Count: 1, Settings: algorithm("cubic"), RTT: 20 * ms, Source: Source{Web: true}}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestParseScenarioNamesTheFault(t *testing.T) {
	for _, c := range []struct{ old, replacement, says string }{
		{"version: 1", "version: 2", "version: 1"},
		{fullScenario, "", "version: 1"},
		{"web: true}", "web: true}\n---\nversion: 1", "one scenario"},
		{"jitter:", "jiter:", "jiter"},
		{"rtt: 120ms", "rtt: 120", "unit"},
		{"rtt: 120ms", "rtt: 0s", "flow 1 (backup): rtt"},
		{"rate: 1Gbit", "rate: 1000", "1000"},
		{"queue: 500", "queue: 0", "link 2 (wan): queue"},
		{"loss: 1e-5", "loss: 5", "probability"},
		{"name: host", "name: wan", "two links"},
		{"via: [wan]", "via: [lan]", `"lan"`},
		{"via: [wan]", "via: [wan, wan]", "twice"},
		{"warmup: 30s", "warmup: 2m", "warmup"},
		{"start: 1s", "start: 1h", "start"},
		{"count: 2", "count: 0", "count"},
		{"high_decrease", "low_decrease", "low_decrease"},
		{"size: 2GB", "size: 0", "transfer 1"},
		{"web: true", "repeat: true", "need transfers"},
	} {
		_, err := ParseScenario([]byte(strings.Replace(fullScenario, c.old, c.replacement, 1)))
		if err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("with %q: want an error that says %q, got %v", c.replacement, c.says, err)
		}
	}
}
