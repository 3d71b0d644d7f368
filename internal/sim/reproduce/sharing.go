package reproduce

import (
	"fmt"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

// contest sets n flows of a rival against n Reno flows on one link.
func contest(link sim.Link, rival cc.Settings, n int, duration time.Duration) sim.Scenario {
	flow := sim.Flow{Settings: algorithm("reno"), Count: n, RTT: paperRTT, Jitter: sim.PhaseJitter}
	other := flow
	other.Settings = rival
	return sim.Scenario{Duration: duration, Warmup: duration / 4, Seed: 1, Links: []sim.Link{link}, Flows: []sim.Flow{flow, other}}
}

// taken returns, for each contest, the part of Reno's goodput that the rival
// takes away. The first is Reno against Reno, in which each side is due half.
func taken(results []*sim.Result) []float64 {
	due := (results[0].Flows[0].Goodput + results[0].Flows[1].Goodput) / 2
	parts := make([]float64, len(results))
	for i, r := range results {
		parts[i] = float64(1 - r.Flows[0].Goodput/due)
	}
	return parts
}

func contestTable(names []string, results []*sim.Result) report.Table {
	t := report.Table{{"rival", "its Mbit/s", "Reno's Mbit/s", "taken from Reno", "queue delay"}}
	for i, part := range taken(results) {
		reno, rival := results[i].Flows[0], results[i].Flows[1]
		t.Add(names[i], megabits(rival.Goodput), megabits(reno.Goodput), report.Percent(part, 0), report.Millis(reno.MeanQueueDelay))
	}
	return t
}

func compoundShare(s *sheet) error {
	names := sized(s, []string{"reno", "ctcp", "hstcp", "nr-hstcp", "cubic", "stcp", "bbr"}, []string{"reno", "ctcp", "hstcp"})
	link := bottleneck("path", sized(s, 1000*mbit, 200*mbit), sized(s, 2000, 400))
	n, duration := sized(s, 4, 2), sized(s, 300*time.Second, 200*time.Second)
	var scenarios []sim.Scenario
	for _, name := range names {
		scenarios = append(scenarios, contest(link, algorithm(name), n, duration))
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	s.table(contestTable(names, results), "%d Reno flows and %[1]d others on %s Mbit/s, 100 ms and a queue of %d packets, for %v:",
		n, megabits(link.Rate), link.Queue, duration)
	parts := taken(results)
	s.check(parts[1] < parts[2]/2, "ctcp takes less than half of what hstcp takes")
	return s.draw(report.Figure{
		report.WindowPanel("Reno beside ctcp: the sum of each side's windows", named(results[1].Flows, "reno", "rival")...),
		report.WindowPanel("Reno beside hstcp", results[2].Flows...),
	})
}

func named(flows []sim.FlowResult, names ...string) []sim.FlowResult {
	out := make([]sim.FlowResult, len(names))
	for i, name := range names {
		out[i] = flows[i]
		out[i].Name = name
	}
	return out
}

// compoundGamma gives each flow 12 packets of the buffer, well below the first gamma of 30.
// The faster link shows a limit, and has no check: its queue fills within a round
// trip or two, before the round's least RTT shows it.
func compoundGamma(s *sheet) error {
	const n, queue = 10, 240
	rates, duration := sized(s, []cc.Rate{200, 1000}, []cc.Rate{200}), sized(s, 300*time.Second, 120*time.Second)
	names := []string{"reno", "ctcp, gamma fixed at 30", "ctcp, gamma tuned"}
	untuned := cc.Settings{Algorithm: "ctcp", Params: map[string]float64{"lambda": 0}}
	var scenarios []sim.Scenario
	for _, rate := range rates {
		for _, rival := range []cc.Settings{algorithm("reno"), untuned, algorithm("ctcp")} {
			scenarios = append(scenarios, contest(bottleneck("path", rate*mbit, queue), rival, n, duration))
		}
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	for i, rate := range rates {
		contests := results[i*len(names):][:len(names)]
		s.table(contestTable(names, contests), "%d Reno flows and %[1]d others on %v Mbit/s, 100 ms and a queue of %d packets, for %v:", n, rate, queue, duration)
	}
	parts := taken(results[:len(names)])
	s.check(parts[2] < parts[1]/2, "at %v Mbit/s tuning gamma more than halves what ctcp takes from Reno", rates[0])
	return nil
}

// twoHops is the topology of NR-HSTCP's figure 2: two gigabit links in a row,
// each also crossed by two Reno flows from 100 Mbit/s hosts. The paper gives no
// RTT for those.
func twoHops(s *sheet, name string, longRTT time.Duration) sim.Scenario {
	shrink, duration := sized(s, 1, 4), sized(s, 400*time.Second, 200*time.Second)
	rate := 1000 * mbit / cc.Rate(shrink)
	scenario := sim.Scenario{
		Duration: duration, Warmup: duration * 2 / 5, Seed: 1,
		Links: []sim.Link{bottleneck("hop1", rate, 500/shrink), bottleneck("hop2", rate, 500/shrink)},
	}
	for _, rtt := range []time.Duration{75 * time.Millisecond, longRTT} {
		scenario.Flows = append(scenario.Flows, sim.Flow{
			Name: fmt.Sprint(rtt), Settings: algorithm(name), Via: []string{"hop1", "hop2"}, RTT: rtt, Jitter: sim.PhaseJitter, Start: duration / 20,
		})
	}
	for i := range 4 {
		host := bottleneck(fmt.Sprint("host", i), rate/10, 500/shrink)
		scenario.Links = append(scenario.Links, host)
		scenario.Flows = append(scenario.Flows, sim.Flow{
			Settings: algorithm("reno"), Via: []string{host.Name, scenario.Links[i/2].Name}, RTT: 75 * time.Millisecond, Jitter: sim.PhaseJitter,
		})
	}
	return scenario
}

func normalizedFairness(s *sheet) error {
	const ms = time.Millisecond
	rtts := sized(s, []time.Duration{75 * ms, 125 * ms, 175 * ms, 250 * ms}, []time.Duration{150 * ms})
	var scenarios []sim.Scenario
	for _, rtt := range rtts {
		scenarios = append(scenarios, twoHops(s, "hstcp", rtt), twoHops(s, "nr-hstcp", rtt))
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	t := report.Table{{"second RTT", "hstcp", "ratio", "nr-hstcp", "ratio"}}
	var plain, normalized float64 // the most uneven ratios
	for i, rtt := range rtts {
		a, b := results[2*i].Flows, results[2*i+1].Flows
		ratioA, ratioB := float64(a[0].Goodput/a[1].Goodput), float64(b[0].Goodput/b[1].Goodput)
		plain, normalized = max(plain, ratioA, 1/ratioA), max(normalized, ratioB, 1/ratioB)
		t.Add(rtt, megabits(a[0].Goodput)+" : "+megabits(a[1].Goodput), fixed(ratioA, 2),
			megabits(b[0].Goodput)+" : "+megabits(b[1].Goodput), fixed(ratioB, 2))
	}
	first := scenarios[0]
	s.table(t, "Mbit/s of a 75 ms flow and of a second, from %v to %v:", first.Warmup, first.Duration)
	s.check(normalized <= 1.5, "nr-hstcp's shares are within a factor of 1.5 (worst %.2f)", normalized)
	s.check(plain >= 3, "hstcp's differ by a factor of 3 or more (%.1f)", plain)
	last := len(results) - 2
	return s.draw(report.Figure{
		report.GoodputPanel("hstcp", results[last].Flows[:2]...),
		report.GoodputPanel("nr-hstcp", results[last+1].Flows[:2]...),
	})
}
