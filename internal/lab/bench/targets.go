package bench

import (
	"fmt"
	"math"
	"slices"

	"github.com/longhaul-proxy/longhaul/internal/units"
)

// reader returns a sender's median in a target's case.
type reader func(Sender, Metric) float64

// target bounds a figure worked out from one case. Its figure must read the
// same cells whatever they hold, because that is how a plan finds them.
type target struct {
	inCase, what string
	figure       func(reader) float64
	bound        float64
	// floor is set if the figure must reach bound, rather than stay within it.
	floor bool
}

func atLeast(bound float64, inCase, what string, figure func(reader) float64) target {
	return target{inCase: inCase, what: what, figure: figure, bound: bound, floor: true}
}

func atMost(bound float64, inCase, what string, figure func(reader) float64) target {
	return target{inCase: inCase, what: what, figure: figure, bound: bound}
}

func plain(s Sender, m Metric) func(reader) float64 {
	return func(read reader) float64 { return read(s, m) }
}

// ratio compares s with the highest of its rivals.
func ratio(m Metric, s Sender, rivals ...Sender) func(reader) float64 {
	return func(read reader) (best float64) {
		for _, rival := range rivals {
			best = max(best, read(rival, m))
		}
		// One drop or one Mbit/s stands in for none, so that the ratio is a number.
		return read(s, m) / max(best, 1)
	}
}

func added(s Sender, m Metric) func(reader) float64 {
	return func(read reader) float64 { return read(s, m) - read(stockCubic, m) }
}

func busyMemoryTarget(inCase string, s Sender) target {
	cases := Cases()
	bdp := cases[slices.IndexFunc(cases, func(c Case) bool { return c.Name == inCase })].bdp()
	return atMost(math.Floor(40+3*float64(bdp)/float64(mebibyte)), inCase, string(s)+" busy memory, MiB (40 + 3 BDPs)", plain(s, busyMemory))
}

func targets() (all []target) {
	for _, s := range []Sender{"hstcp", "ctcp", "stcp", "nr-hstcp"} {
		all = append(all, atLeast(0.95, "clean", string(s)+" / best tuned kernel", ratio(goodput, s, tunedCubic, tunedBBR)))
	}
	all = append(all,
		atLeast(3.5, "loss-1e-5", "stcp / stock CUBIC", ratio(goodput, "stcp", stockCubic)),
		atLeast(1.7, "loss-1e-5", "stcp / tuned CUBIC", ratio(goodput, "stcp", tunedCubic)),
	)
	for _, lossy := range []string{"loss-1e-4", "loss-1e-3", "loss-1e-2"} {
		all = append(all,
			atLeast(1, lossy, "bbr / tuned BBR", ratio(goodput, "bbr", tunedBBR)),
			atMost(0.5, lossy, "bbr / tuned BBR, queue drops", ratio(queueDrops, "bbr", tunedBBR)),
		)
	}
	for _, path := range []string{"clean", "300ms", "satellite"} {
		all = append(all, atLeast(0.99, path, "stcp / stcp with HyStart++", ratio(goodput, "stcp", hyStartSTCP)))
	}
	all = slices.Concat(all, autoTargets(), objectTargets())
	return append(all,
		atLeast(0.8, "10g", "stcp / tuned BBR", ratio(goodput, "stcp", tunedBBR)),
		atMost(0.25, "clean", "cores per Gbit/s, sending", plain("stcp", proxyCPU)),
		atMost(0.25, "download", "cores per Gbit/s, receiving", plain("stcp", proxyCPU)),
		atLeast(0.95, "many-flows", "stcp / best tuned kernel", ratio(goodput, "stcp", tunedCubic, tunedBBR)),
		atMost(0.05, "latency", "ms added to a connect", added("stcp", connectTime)),
		atMost(0.02, "latency", "ms added to a request and reply", added("stcp", requestTime)),
		atLeast(0.95, "connections", "connections per second / stock CUBIC", ratio(connectRate, "stcp", stockCubic)),
		atMost(30, "clean", "idle memory, MiB", plain("stcp", idleMemory)),
		busyMemoryTarget("clean", "stcp"),
		busyMemoryTarget("loss-1e-2", "bbr"),
		busyMemoryTarget("10g", "stcp"),
		// Work in proportion to the window would make this 100. Cache misses make it more than 1.
		atMost(2, "ack-cost", "cost at larger windows / at 1,000", func(read reader) float64 {
			return max(read("bbr", ackCostMid), read("bbr", ackCostLarge)) / max(read("bbr", ackCostSmall), 1)
		}),
		atMost(0, "ack-cost", "allocations per 1,000 ACKs", func(read reader) float64 {
			return math.Floor(1000 * read("bbr", ackAllocs))
		}),
	)
}

// autoTargets hold the default to the best kernel on every path with one flow.
func autoTargets() (all []target) {
	for _, c := range Cases() {
		switch {
		case c.Workload != Upload || c.Flows > 1:
		case c.Neighbour:
			all = append(all, atLeast(0.25, c.Name, "CUBIC's share beside auto", plain(auto, neighbourShare)))
		case c.Name == "10g":
			all = append(all, atLeast(0.97, c.Name, "auto / tuned BBR", ratio(goodput, auto, tunedBBR)))
		case c.Loss > 0 || c.bdp() > stockSendBuffer: // stock CUBIC is far behind
			all = append(all, atLeast(0.95, c.Name, "auto / tuned BBR", ratio(goodput, auto, tunedBBR)))
		default:
			all = append(all, atLeast(0.95, c.Name, "auto / best of stock CUBIC and tuned BBR", ratio(goodput, auto, stockCubic, tunedBBR)))
		}
	}
	return append(all,
		atMost(0.25, "many-flows", "auto, cores per Gbit/s", plain(auto, proxyCPU)),
		atMost(0.4, "satellite", "auto, cores per Gbit/s", plain(auto, proxyCPU)),
		atMost(0.4, "download-unmerged", "auto, cores per Gbit/s", plain(auto, proxyCPU)),
	)
}

func objectTargets() (all []target) {
	for _, c := range []struct {
		name   string
		bounds [3]float64
	}{{"objects", [3]float64{0.8, 0.8, 0.95}}, {"objects-both-ends", [3]float64{0.6, 0.4, 0.45}}} {
		for i, object := range usualObjects {
			what := "auto / tuned BBR, time for " + units.FormatSize(object.size)
			all = append(all, atMost(c.bounds[i], c.name, what, ratio(object.metric, auto, tunedBBR)))
		}
	}
	for _, name := range []string{"objects-slowed", "objects-slowed-shallow", "objects-crowd"} {
		all = append(all,
			atMost(1, name, "auto / a cold start, time", ratio(objectTime, auto, coldAuto)),
			atMost(1, name, "auto / tuned BBR, queue drops", ratio(queueDrops, auto, tunedBBR)),
		)
	}
	return all
}

// neededSenders returns those that the targets read in a case, some repeatedly.
func neededSenders(inCase string) (needed []Sender) {
	for _, t := range targets() {
		if t.inCase == inCase {
			t.figure(func(s Sender, _ Metric) float64 {
				needed = append(needed, s)
				return 1
			})
		}
	}
	return needed
}

// Outcome says how a target fared.
type Outcome string

// The outcomes.
const (
	met    Outcome = "met"
	missed Outcome = "MISSED"
	failed Outcome = "FAILED" // one of its trials did
	notRun Outcome = "not run"
)

// Verdict is a target with a run's figure, which is set if it was met or missed.
type Verdict struct {
	Case    string   `json:"case"`
	What    string   `json:"what"`
	Bound   string   `json:"bound"`
	Figure  *float64 `json:"figure,omitempty"`
	Outcome Outcome  `json:"outcome"`
}

func (r *Result) verdicts() (all []Verdict) {
	for _, t := range targets() {
		all = append(all, r.judge(t))
	}
	return all
}

func (r *Result) judge(t target) Verdict {
	v := Verdict{Case: t.inCase, What: t.what, Bound: fmt.Sprint("<= ", t.bound)}
	if t.floor {
		v.Bound = fmt.Sprint(">= ", t.bound)
	}
	figure := t.figure(func(s Sender, m Metric) float64 {
		cell := r.cell(t.inCase, s)
		spread, measured := cell.Metrics[m]
		if cell.Failed > 0 {
			v.Outcome = failed
		} else if !measured && v.Outcome == "" {
			v.Outcome = notRun
		}
		return spread.Median
	})
	if v.Outcome != "" {
		return v
	}
	v.Figure, v.Outcome = &figure, missed
	if t.floor && figure >= t.bound || !t.floor && figure <= t.bound {
		v.Outcome = met
	}
	return v
}
