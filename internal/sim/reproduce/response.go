package reproduce

import (
	"fmt"
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

var lossRates = [...]float64{1e-3, 1e-4, 1e-5, 1e-6, 1e-7}

func lossRate(p float64) string { return fmt.Sprintf("1e%.0f", math.Log10(p)) }

// responseFunction is an algorithm's mean window at each of lossRates, worked
// out from its equations apart from this code.
type responseFunction struct {
	algorithm string
	rtt       time.Duration
	// fluid grows all the time. paused does not in the round trip that repairs
	// a loss, and nor does a real sender.
	fluid, paused [len(lossRates)]float64
}

var responseFunctions = []responseFunction{
	{"reno", paperRTT, [...]float64{38.7, 122.5, 387, 1225, 3873}, [...]float64{38.0, 121.7, 387, 1224, 3872}},
	{"hstcp", paperRTT, [...]float64{40.4, 262, 1793, 12230, 82081}, [...]float64{39.4, 256, 1764, 12100, 81638}},
	{"ctcp", paperRTT, [...]float64{64.1, 405, 2553, 16108, 101632}, [...]float64{60.2, 389, 2489, 15850, 100608}},
	{"stcp", paperRTT, [...]float64{74.9, 749, 7488, 74883, 748827}, [...]float64{69.4, 694, 6935, 69352, 693465}},
	{"nr-hstcp", paperRTT / 2, [...]float64{41.7, 145, 897, 6115, 41040}, [...]float64{40.8, 144, 889, 6083, 40929}},
	{"nr-hstcp", paperRTT, [...]float64{40.4, 262, 1793, 12230, 82081}, [...]float64{39.4, 256, 1764, 12100, 81638}},
	{"nr-hstcp", paperRTT * 2, [...]float64{76.5, 525, 3586, 24460, 164162}, [...]float64{70.9, 499, 3472, 23945, 162416}},
}

// compoundTable1 is the draft's, at lossRates.
var compoundTable1 = [...]float64{64, 404, 2552, 16107, 101630}

func (r responseFunction) name() string {
	if r.algorithm == "nr-hstcp" {
		return fmt.Sprintf("%s %v", r.algorithm, r.rtt)
	}
	return r.algorithm
}

func responseHeading(rates []float64) report.Table {
	heading := []string{"loss"}
	for _, p := range rates {
		heading = append(heading, lossRate(p))
	}
	return report.Table{heading}
}

func segments(w float64) string {
	if w < 100 {
		return fixed(w, 1)
	}
	return fixed(w, 0)
}

func responseAlone(s *sheet) error {
	t := responseHeading(lossRates[:])
	var all, compound worst
	for _, r := range responseFunctions {
		row := []string{r.name()}
		for i, p := range lossRates {
			w, err := meanWindow(algorithm(r.algorithm), r.rtt, p)
			if err != nil {
				return err
			}
			if all.see(w, r.fluid[i]); r.algorithm == "ctcp" {
				compound.see(w, compoundTable1[i])
			}
			row = append(row, beside(segments(w), segments(r.fluid[i])))
		}
		t = append(t, row)
	}
	s.table(t, "Segments per round trip, with a fluid model's in brackets:")
	s.check(all <= 0.03, "every window is within 3%% of the model (worst %v)", all)
	s.check(compound <= 0.03, "Compound TCP's Table 1, %v, is within 3%% (worst %v)", compoundTable1, compound)
	return nil
}

// scenario is a path far faster than the flow, which loses one packet in 1/p.
func (r responseFunction) scenario(i int) sim.Scenario {
	p := lossRates[i]
	cycle := time.Duration(float64(r.rtt) / p / r.paused[i])
	path := bottleneck("path", 400_000*mbit, 1_000_000)
	path.LossEvery = int(math.Round(1 / p))
	flow := sim.Flow{Settings: algorithm(r.algorithm), RTT: r.rtt}
	if r.algorithm == "nr-hstcp" {
		// The model's segments are the reference size, so make these count as such.
		flow.Params = map[string]float64{"reference_mss": float64(sim.MSS)}
	}
	return sim.Scenario{
		Warmup: discardedLosses * cycle, Duration: (discardedLosses + measuredLosses/2) * cycle,
		Links: []sim.Link{path}, Flows: []sim.Flow{flow},
	}
}

func responseInPackets(s *sheet) error {
	rates := lossRates[:sized(s, 4, 2)]
	var scenarios []sim.Scenario
	for _, r := range responseFunctions {
		for i := range rates {
			scenarios = append(scenarios, r.scenario(i))
		}
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	t := responseHeading(rates)
	panel := report.Panel{Title: "Mean window: model (lines) and simulator (dots)", X: "loss rate", Y: "window (packets)", Log: true}
	var all worst
	for j, r := range responseFunctions {
		row, model, measured := []string{r.name()}, report.Line{Name: r.name()}, report.Line{Dots: true}
		for i, p := range rates {
			w := float64(results[j*len(rates)+i].Flows[0].Goodput/cc.Rate(sim.MSS)) * r.rtt.Seconds()
			all.see(w, r.paused[i])
			row = append(row, beside(segments(w), segments(r.paused[i])))
			model.Add(p, r.paused[i])
			measured.Add(p, w)
		}
		if t = append(t, row); r.algorithm != "nr-hstcp" {
			panel.Lines = append(panel.Lines, model, measured)
		}
	}
	s.table(t, "Segments per round trip, with in brackets a model's that does not grow while a loss is repaired:")
	s.check(all <= 0.1, "every window is within 10%% of the model (worst %v)", all)
	return s.draw(report.Figure{panel})
}
