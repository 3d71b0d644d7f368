package reproduce

import (
	"fmt"
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

// sameSpeed is the ratio down to which two goodputs are a tie.
const sameSpeed = 0.995

func resent(r *sim.Result) float64 { return float64(r.Flows[0].Retransmitted) }

// slowStarts has no paper behind it: it is the evidence for the default. The law
// is Reno's, which adds next to nothing, so all that shows is the slow start.
func slowStarts(s *sheet) error {
	type path struct {
		rate  cc.Rate
		rtt   time.Duration
		queue int
	}
	paths := []path{
		{1000, paperRTT, 2000}, {1000, paperRTT, 8333}, {1000, paperRTT, 200}, {1000, 3 * paperRTT, 6000},
		{1000, paperRTT / 5, 400}, {100, paperRTT, 200}, {10000, paperRTT, 20000},
	}[:sized(s, 7, 1)]
	kinds := []cc.SlowStart{cc.SlowStartTapered, cc.SlowStartHyStart, cc.SlowStartLimited, cc.SlowStartStandard}
	var scenarios []sim.Scenario
	for _, p := range paths {
		for _, kind := range kinds {
			scenarios = append(scenarios, sim.Scenario{
				Duration: sized(s, 20*time.Second, 5*time.Second), Links: []sim.Link{bottleneck("path", p.rate*mbit, p.queue)},
				Flows: []sim.Flow{{Name: string(kind), Settings: cc.Settings{Algorithm: "reno", SlowStart: kind}, RTT: p.rtt, Jitter: 3 * time.Millisecond}},
			})
		}
	}
	results, err := s.simulateSeeds(scenarios, longRunSeeds)
	if err != nil {
		return err
	}
	t := report.Table{{"Mbit/s, RTT, queue"}}
	for _, kind := range kinds {
		t[0] = append(t[0], string(kind))
	}
	for i, p := range paths {
		row := []string{fmt.Sprintf("%.0f, %v, %d", p.rate, p.rtt, p.queue)}
		for _, runs := range results[i*len(kinds):][:len(kinds)] {
			row = append(row, whole(runs.goodput(0).median())+" / "+runs.each(resent).show(whole))
		}
		t = append(t, row)
	}
	s.table(t, "Mbit/s / packets resent in Reno's first %v, with up to 3 ms of jitter:", scenarios[0].Duration)

	tapered := results[0]
	window := tapered.each(func(r *sim.Result) float64 { return windowAt(r.Flows[0], 4*time.Second) })
	filled := window.least() / float64(sim.BDPPackets(1000*mbit, paperRTT))
	s.check(tapered.each(resent).greatest() < 1000 && filled > 0.95,
		"on the first path tapered loses under 1000 packets and leaves a window that fills it (%.2f of the BDP)", filled)
	least := math.Inf(1)
	for i := range paths {
		least = min(least, results[i*len(kinds)].goodput(0).median()/results[i*len(kinds)+1].goodput(0).median())
	}
	s.check(least >= sameSpeed, "tapered is as fast as hystart++ on every path (at least %.3f of it)", least)
	var first []sim.FlowResult
	for _, runs := range results[:3] {
		first = append(first, during(runs[0].Flows[0], 0, 4*time.Second))
	}
	return s.draw(report.Figure{report.WindowPanel("1 Gbit/s, 100 ms: the path holds 8333 packets and the queue 2000", first...)})
}
