package reproduce

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

// auto has no paper behind it. These experiments look for paths on which it is the wrong choice.

// randomPath is a bottleneck with one flow's view of it.
type randomPath struct {
	link.Config
	// rate is what the path carries, which a policer may make less than Config.Rate.
	rate cc.Rate
	flow sim.Flow
}

func logUniform(r *rand.Rand, low, high float64) float64 {
	return low * math.Pow(high/low, r.Float64())
}

// drawPath returns one without loss. Its queue holds from 2% to four times the
// bandwidth-delay product, and at least ten packets and a sender's burst.
func drawPath(r *rand.Rand, fastest float64) randomPath {
	rate := cc.Rate(logUniform(r, 10, fastest)) * mbit
	rtt := time.Duration(logUniform(r, 5, 600) * float64(time.Millisecond))
	queue := max(int(logUniform(r, 0.02, 4)*float64(sim.BDPPackets(rate, rtt))), 10, sim.BDPPackets(rate, time.Millisecond))
	flow := sim.Flow{RTT: rtt, Jitter: time.Duration(logUniform(r, 0.3, 2) * float64(time.Millisecond))}
	flow.AckEvery = min(max(2, int(rate/(40*mbit))), 44) // receive offload merges more at higher rates
	return randomPath{Config: link.Config{Rate: rate, Queue: queue}, rate: rate, flow: flow}
}

// roughen gives two paths in three random loss, one in five reordering, and one in six a policer.
func (p *randomPath) roughen(r *rand.Rand) {
	if r.IntN(3) > 0 {
		p.Loss = min(logUniform(r, 1e-5, 3e-2), 1e-2)
	}
	if r.IntN(5) == 0 {
		p.Reorder = 0.01
	}
	if r.IntN(6) == 0 {
		burst := p.rate.Over(time.Duration(logUniform(r, 5, 200) * float64(time.Millisecond)))
		p.Rate, p.Policer = 10*p.rate, link.Policer{Rate: p.rate, Burst: max(burst, 20*sim.PacketSize)}
	}
}

func (p *randomPath) with(name string, start time.Duration) sim.Flow {
	f := p.flow
	f.Settings, f.Start = cc.Settings{Algorithm: name, SlowStart: cc.SlowStartHyStart}, start
	return f
}

// capacity is the goodput of a full link.
func (p *randomPath) capacity() float64 {
	return float64(p.rate) * float64(sim.MSS) / float64(sim.PacketSize) * (1 - p.Loss)
}

// ideal is the goodput of a sender that doubles its window until the link is full, and keeps it so.
func (p *randomPath) ideal(duration time.Duration) float64 {
	rounds := 1 + max(math.Log2(float64(sim.BDPPackets(p.rate, p.flow.RTT))/10), 0)
	return p.capacity() * (1 - rounds*p.flow.RTT.Seconds()/duration.Seconds())
}

func (s spread) below(bound float64) int {
	return len(slices.DeleteFunc(slices.Clone(s), func(x float64) bool { return x >= bound }))
}

// nearLinuxBBR is 0.95 of what Linux's BBR can get at best. That all but stops for
// 200 ms in every 10 s, to measure the RTT.
const nearLinuxBBR = 0.95 * 0.98

func autoAlone(s *sheet) error {
	const duration = 20 * time.Second
	paths := make([]randomPath, sized(s, 100, 16))
	for i := range paths {
		r := rand.New(rand.NewPCG(uint64(i), 1))
		paths[i] = drawPath(r, sized(s, 10000.0, 200))
		paths[i].roughen(r)
	}
	t := report.Table{{"algorithm", "worst", "median", "paths below 0.95"}}
	for _, name := range sized(s, []string{"auto", "bbr", "stcp"}, []string{"auto"}) {
		var scenarios []sim.Scenario
		for i, p := range paths {
			scenarios = append(scenarios, sim.Scenario{
				Duration: duration, Seed: uint64(i), Links: []sim.Link{{Config: p.Config}}, Flows: []sim.Flow{p.with(name, 0)},
			})
		}
		results, err := s.simulate(scenarios)
		if err != nil {
			return err
		}
		ratios := make(spread, len(paths))
		for i, r := range results {
			ratios[i] = float64(r.Flows[0].Goodput) / paths[i].ideal(duration)
		}
		t.Add(name, hundredths(ratios.least()), hundredths(ratios.median()), ratios.below(0.95))
		if name == "auto" {
			p := paths[slices.Index(ratios, ratios.least())]
			s.check(ratios.least() >= nearLinuxBBR, "auto gets %.2f of the ideal on every path (%.3f at %s Mbit/s, %v, queue %d, loss %.1g, policed %t)",
				nearLinuxBBR, ratios.least(), megabits(p.rate), p.flow.RTT.Round(time.Millisecond), p.Queue, p.Loss, p.Policer.Rate > 0)
		}
	}
	s.table(t, "Goodput in the first %v over an ideal sender's, on %d random paths:", duration, len(paths))
	return nil
}

// visibleQueue is the least buffer whose delay stands out from bursts and jitter.
const visibleQueue = 3 * time.Millisecond

func autoShare(s *sheet) error {
	var visible, hidden []randomPath
	for i := range sized(s, 60, 12) {
		p := drawPath(rand.New(rand.NewPCG(uint64(i), 2)), sized(s, 500.0, 100))
		if p.Queue > sim.BDPPackets(p.rate, visibleQueue) {
			visible = append(visible, p)
		} else {
			hidden = append(hidden, p)
		}
	}
	t := report.Table{{"queue", "paths", "beside", "least", "median", "paths below 25%", "the other's median"}}
	for _, group := range []struct {
		name  string
		paths []randomPath
	}{{fmt.Sprint("over ", visibleQueue), visible}, {"shorter", hidden}}[:sized(s, 2, 1)] {
		starved := map[string]int{}
		for _, name := range []string{"auto", "bbr", "cubic"} {
			theirs, ours, err := s.besideCubic(name, group.paths)
			if err != nil {
				return err
			}
			starved[name] = theirs.below(0.25)
			t.Add(group.name, len(theirs), name, percent(theirs.least()), percent(theirs.median()), starved[name], percent(ours.median()))
		}
		s.check(2*starved["auto"] < starved["bbr"], "auto leaves CUBIC under a quarter less than half as often as bbr does (queue: %s)", group.name)
	}
	s.table(t, "A CUBIC flow's share of random paths without loss, from 30 s to 90 s:")
	return nil
}

// besideCubic returns the shares of a CUBIC flow and of the named algorithm on each
// path. They take turns to start together, first, and 5 s late.
func (s *sheet) besideCubic(name string, paths []randomPath) (theirs, ours spread, err error) {
	var scenarios []sim.Scenario
	for i, p := range paths {
		starts := [][2]time.Duration{{0, 0}, {5 * time.Second, 0}, {0, 5 * time.Second}}[i%3]
		scenarios = append(scenarios, sim.Scenario{
			Duration: 90 * time.Second, Warmup: 30 * time.Second, Seed: uint64(i),
			Links: []sim.Link{{Config: p.Config}}, Flows: []sim.Flow{p.with("cubic", starts[0]), p.with(name, starts[1])},
		})
	}
	results, err := s.simulate(scenarios)
	for i := 0; err == nil && i < len(results); i++ {
		flows, capacity := results[i].Flows, paths[i].capacity()
		theirs, ours = append(theirs, float64(flows[0].Goodput)/capacity), append(ours, float64(flows[1].Goodput)/capacity)
	}
	return theirs, ours, err
}
