package reproduce

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// aftermath is what new connections meet on a path that has just carried 1 Gbit/s.
type aftermath struct {
	name string
	link.Config
	flows int
	size  cc.Bytes
	// gain is the most that their time may be, as a part of a cold start's.
	gain float64
}

func (a aftermath) scenario(algorithm string, resume config.Resume) sim.Scenario {
	earlier := sim.Flow{
		Settings: cc.Settings{Algorithm: algorithm}, Resume: resume, Hosts: "pair", RTT: paperRTT, Jitter: sim.PhaseJitter,
		Via: []string{"before"}, Source: sim.Source{Transfers: []sim.Transfer{{Size: 64 << 20}}},
	}
	later := earlier
	later.Via, later.Start, later.Count, later.Transfers = []string{"after"}, 3*time.Second, a.flows, []sim.Transfer{{Size: a.size}}
	return sim.Scenario{
		Duration: 15 * time.Second, Flows: []sim.Flow{earlier, later},
		Links: []sim.Link{bottleneck("before", 1000*mbit, 2000), {Name: "after", Config: a.Config}},
	}
}

// slowestObject returns the milliseconds of the later flows' slowest, or the whole run if one never finished.
func slowestObject(r *sim.Result) float64 {
	if times := r.Flows[1].Completions; len(times) == r.Scenario.Flows[1].Count {
		return millis(slices.Max(times))
	}
	return millis(r.Scenario.Duration)
}

func laterDrops(r *sim.Result) float64 { return float64(r.Links[1].QueueDrops) }

// carefulResume has RFC 9959 behind it, which gives no figures.
func carefulResume(s *sheet) error {
	const mebibyte = 1 << 20
	same, tenth := link.Config{Rate: 1000 * mbit, Queue: 2000}, link.Config{Rate: 100 * mbit, Queue: 2000}
	cases := []aftermath{
		{"unchanged", same, 1, mebibyte / 4, 0.6},
		{"unchanged", same, 1, 2 * mebibyte, 0.4},
		{"unchanged", same, 1, 16 * mebibyte, 0.45},
		{"loss 1e-3", link.Config{Rate: same.Rate, Queue: 2000, Loss: 1e-3}, 1, 16 * mebibyte, 1},
		{"a tenth of the rate", tenth, 1, 2 * mebibyte, 1},
		{"a tenth of the rate", tenth, 1, 16 * mebibyte, 1},
		{"a tenth of the rate and queue", link.Config{Rate: tenth.Rate, Queue: 200}, 1, 2 * mebibyte, 1},
		{"a tenth of the rate and queue", link.Config{Rate: tenth.Rate, Queue: 200}, 1, 16 * mebibyte, 1},
		{"unchanged", same, 50, 2 * mebibyte, 1},
	}
	algorithms := []string{"auto", "stcp"}
	var scenarios []sim.Scenario
	for _, algorithm := range algorithms {
		for _, c := range cases {
			scenarios = append(scenarios, c.scenario(algorithm, config.ResumeOff), c.scenario(algorithm, config.ResumeOn))
		}
	}
	results, err := s.simulateSeeds(scenarios, shortRunSeeds)
	if err != nil {
		return err
	}
	t := report.Table{{"algorithm", "the path", "objects", "cold ms", "drops", "resumed ms", "drops"}}
	var missed []string
	for i := range len(results) / 2 {
		algorithm, c, cold, resumed := algorithms[i/len(cases)], cases[i%len(cases)], results[2*i], results[2*i+1]
		objects := fmt.Sprint(c.flows, " × ", units.FormatSize(c.size))
		before, after := cold.each(slowestObject).median(), resumed.each(slowestObject).median()
		t.Add(algorithm, c.name, objects, whole(before), whole(cold.each(laterDrops).median()), whole(after), whole(resumed.each(laterDrops).median()))
		overflows := c.flows > 1 && resumed.each(laterDrops).median() > 0
		if algorithm == "auto" && (after > c.gain*before || overflows) {
			missed = append(missed, fmt.Sprintf("; not %s with %s", objects, c.name))
		}
	}
	s.table(t, "Objects on new connections, after one of 64 MiB on 1 Gbit/s at 100 ms with a queue of 2000:")
	s.check(missed == nil, "with auto a lone object takes at most 0.6 of its cold time on the same path, none takes longer on any, and a crowd loses nothing%s", strings.Join(missed, ""))
	return nil
}
