package reproduce

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

const (
	burstSize cc.Bytes = 4 << 20
	// warmSize opens the window to the whole path.
	warmSize cc.Bytes = 150 << 20
)

// pausing is a flow that fills 1 Gbit/s at 100 ms, and then makes the given transfers.
func pausing(mode cc.CWV, duration time.Duration, then ...sim.Transfer) sim.Scenario {
	return sim.Scenario{
		Duration: duration, Links: []sim.Link{bottleneck("path", 1000*mbit, 2000)},
		Flows: []sim.Flow{{
			Name: string(mode), Settings: cc.Settings{Algorithm: "hstcp", CWV: mode}, RTT: paperRTT,
			Source: sim.Source{Transfers: append([]sim.Transfer{{Size: warmSize}}, then...)},
		}},
	}
}

// crowded has the burst meet a path that other traffic filled during the pause.
func crowded(mode cc.CWV) sim.Scenario {
	s := pausing(mode, 10*time.Second, sim.Transfer{Pause: 5 * time.Second, Size: burstSize})
	s.Flows = append(s.Flows, sim.Flow{Settings: algorithm("stcp"), RTT: paperRTT, Start: 3500 * time.Millisecond})
	return s
}

// trickling sends one small message every ten seconds, for three NVPs and more.
func trickling(mode cc.CWV) sim.Scenario {
	messages := make([]sim.Transfer, 100)
	for i := range messages {
		messages[i] = sim.Transfer{Pause: 10 * time.Second, Size: 2 * sim.MSS}
	}
	return pausing(mode, 1000*time.Second, messages...)
}

// windowAt returns the window, in packets, at the first sample from t on.
func windowAt(f sim.FlowResult, t time.Duration) float64 {
	for _, s := range f.Series {
		if s.At >= t {
			return float64(s.Window) / float64(sim.MSS)
		}
	}
	return 0
}

func lastCompletion(f sim.FlowResult) time.Duration {
	if len(f.Completions) < 2 {
		return time.Hour // the burst never finished
	}
	return f.Completions[len(f.Completions)-1]
}

func windowValidation(s *sheet) error {
	modes := []cc.CWV{cc.CWVRFC7661, cc.CWVDraft05, cc.CWVOff}
	var scenarios []sim.Scenario
	for _, mode := range modes {
		quiet := pausing(mode, 10*time.Second, sim.Transfer{Pause: 1500 * time.Millisecond, Size: burstSize})
		scenarios = append(scenarios, quiet, crowded(mode), trickling(mode))
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	var quiet, busy, idle []sim.FlowResult
	for i := range modes {
		quiet, busy, idle = append(quiet, results[3*i].Flows[0]), append(busy, results[3*i+1].Flows[0]), append(idle, results[3*i+2].Flows[0])
	}
	burstTable(s, quiet, busy)
	expiryTable(s, idle)
	return s.draw(report.Figure{
		report.WindowPanel("A burst into a path that filled up during the pause", busy...),
		report.WindowPanel("A flow that goes on with a message every 10 s", idle...),
	})
}

// burstTable takes results for rfc7661, draft-05 and off.
func burstTable(s *sheet, quiet, busy []sim.FlowResult) {
	t := report.Table{{"cwv", "free path", "full path", "resent", "window before", "window after"}}
	const before, after = 5 * time.Second, 10 * time.Second
	for i, f := range busy {
		t.Add(f.Name, report.Millis(lastCompletion(quiet[i])), report.Millis(lastCompletion(f)), f.Retransmitted,
			fixed(windowAt(f, before), 0), fixed(windowAt(f, after), 0))
	}
	s.table(t, "4 MiB (2897 packets) after a pause, on 1 Gbit/s and 100 ms. Resent and the windows are those on the full path:")
	for i, f := range busy[:2] {
		ratio := float64(lastCompletion(quiet[i])) / float64(lastCompletion(quiet[2]))
		s.check(ratio < 0.25, "%s finishes the burst in under a quarter of the time (%.2f)", f.Name, ratio)
		s.check(f.LossEvents > 0 && windowAt(f, after) <= float64(burstSize/sim.MSS)/2,
			"%s answers loss with at most half of what the burst used", f.Name)
	}
}

func expiryTable(s *sheet, idle []sim.FlowResult) {
	times := []time.Duration{20 * time.Second, 290 * time.Second, 320 * time.Second, 620 * time.Second, 920 * time.Second}
	t := report.Table{{"cwv"}}
	for _, at := range times {
		t[0] = append(t[0], fixed(at.Seconds(), 0)+" s")
	}
	var halving worst
	for _, f := range idle {
		row := []string{f.Name}
		for i, at := range times {
			row = append(row, fixed(windowAt(f, at), 0))
			if f.Name != string(cc.CWVOff) {
				halving.see(windowAt(f, at), windowAt(f, times[0])/float64(int(1)<<max(i-1, 0)))
			}
		}
		t = append(t, row)
	}
	s.table(t, "The window, in packets, of a flow that goes on with a small message every 10 s:")
	s.check(halving <= 0.001, "the window lasts for one NVP, and halves after each")
}
