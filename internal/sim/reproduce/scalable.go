package reproduce

import (
	"fmt"
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

func scalableTimes(s *sheet) error {
	t := report.Table{{"b", "a", "to recover", "to halve", "to double"}}
	var all worst
	for _, row := range []struct{ b, a, recover, halve, double float64 }{
		{1.0 / 2, 0.04, 17.7, 1, 17.7}, {1.0 / 4, 0.02, 14.5, 2.41, 35},
		{1.0 / 8, 0.01, 13.4, 5.19, 69.7}, {1.0 / 16, 0.005, 12.9, 10.7, 139},
	} {
		f, err := newIdealFlow(cc.Settings{Algorithm: "stcp", Params: map[string]float64{"a": row.a, "b": row.b}}, paperRTT, 10000)
		if err != nil {
			return err
		}
		grow := func() { f.deliver(f.window()) }
		before := f.window()
		f.lose()
		recovery := roundsUntil(f, before, grow)
		halving := roundsUntil(f, f.window()/2, f.lose)
		doubling := roundsUntil(f, f.window()*2, grow)
		all.see(recovery, row.recover)
		all.see(halving, row.halve)
		all.see(doubling, row.double)
		t.Add(fmt.Sprintf("1/%g", 1/row.b), row.a,
			beside(fixed(recovery, 1), row.recover), beside(fixed(halving, 2), row.halve), beside(fixed(doubling, 1), row.double))
	}
	s.table(t, "Round trips, with the published figures in brackets:")
	s.check(all <= 0.01, "every time is within 1%% (worst %v)", all)
	return nil
}

// roundsUntil counts rounds, and the fraction of the last, until the window passes target.
func roundsUntil(f *idealFlow, target float64, round func()) float64 {
	for n := range 1000 {
		before := f.window()
		round()
		if part := math.Log(target/before) / math.Log(f.window()/before); part <= 1 {
			return float64(n) + part
		}
	}
	return math.Inf(1)
}

// testbed is the paper's: hosts with gigabit interfaces and 2000-packet
// transmit queues, 2.4 Gbit/s from Geneva to Chicago behind 2048 packets, and
// 40 packets on the router's gigabit port to each receiver. The quick version
// has a tenth of every rate, file and long queue.
type testbed struct {
	shrink   int
	duration time.Duration
}

const (
	testbedRTT    = 120 * time.Millisecond
	paperDuration = 1200 * time.Second
)

func newTestbed(s *sheet) testbed {
	return sized(s, testbed{1, 150 * time.Second}, testbed{10, 60 * time.Second})
}

func (b testbed) fileSize() cc.Bytes { return 2e9 / cc.Bytes(b.shrink) }

// scenario spreads flows that fetch one file after another over the hosts.
func (b testbed) scenario(bulk sim.Flow, flows, hosts int) sim.Scenario {
	s := sim.Scenario{Duration: b.duration, Seed: 1, Links: []sim.Link{bottleneck("wan", 2400*mbit/cc.Rate(b.shrink), 2048/b.shrink)}}
	for h := range hosts {
		gigabit := 1000 * mbit / cc.Rate(b.shrink)
		s.Links = append(s.Links, bottleneck(fmt.Sprint("host", h), gigabit, 2000/b.shrink), bottleneck(fmt.Sprint("port", h), gigabit, 40))
	}
	bulk.RTT, bulk.Jitter = testbedRTT, sim.PhaseJitter
	bulk.ReceiveWindow = 64 << 20
	bulk.Source = sim.Source{Transfers: []sim.Transfer{{Size: b.fileSize()}}, Repeat: true, Reconnect: true}
	for i := range flows {
		bulk.Via = []string{fmt.Sprint("host", i%hosts), "wan", fmt.Sprint("port", i%hosts)}
		bulk.Start = time.Duration(i) * 130 * time.Millisecond
		s.Flows = append(s.Flows, bulk)
	}
	return s
}

// perPaperRun scales what the flows delivered to the paper's 1200 s.
func (b testbed) perPaperRun(flows []sim.FlowResult) (delivered float64) {
	for _, f := range flows {
		delivered += float64(f.Delivered)
	}
	return delivered * float64(paperDuration) / float64(b.duration)
}

func (b testbed) files(flows []sim.FlowResult) float64 {
	return b.perPaperRun(flows) / float64(b.fileSize())
}

// linux24 stands in for the paper's kernel. It is unpaced, and leaves slow start
// at 2000 packets. The paper does not give that figure: it is the window at which
// Reno, which hardly grows during one file, moves the paper's 16 files.
func (b testbed) linux24(name string) sim.Flow {
	return sim.Flow{Unpaced: true, Settings: cc.Settings{
		Algorithm: name, SlowStart: cc.SlowStartStandard, Params: map[string]float64{"initial_ssthresh": 2000 / float64(b.shrink)},
	}}
}

func scalableBulk(s *sheet) error {
	type row struct {
		flows          int
		reno, scalable float64
	}
	rows := []row{{1, 16, 44}, {2, 39, 93}, {4, 60, 135}, {8, 86, 140}, {16, 106, 142}}
	bed := newTestbed(s)
	if s.Quick {
		rows = []row{rows[0], rows[3]}
	}
	senders := []sim.Flow{bed.linux24("reno"), bed.linux24("stcp"), {Settings: algorithm("reno")}, {Settings: algorithm("stcp")}}
	var scenarios []sim.Scenario
	for _, r := range rows {
		for _, sender := range senders {
			scenarios = append(scenarios, bed.scenario(sender, r.flows, 4))
		}
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	gain := func(reno, scalable float64) string { return report.Percent(scalable/reno-1, 0) }
	t := report.Table{{"flows", "reno, 2003", "stcp, 2003", "gain", "reno, defaults", "stcp, defaults", "gain"}}
	least := math.Inf(1)
	for i, r := range rows {
		var n [4]float64
		for j := range senders {
			n[j] = bed.files(results[i*len(senders)+j].Flows)
		}
		least = min(least, n[1]/n[0])
		t.Add(r.flows, beside(fixed(n[0], 0), r.reno), beside(fixed(n[1], 0), r.scalable), beside(gain(n[0], n[1]), gain(r.reno, r.scalable)),
			fixed(n[2], 0), fixed(n[3], 0), gain(n[2], n[3]))
	}
	s.table(t, "Files of 2 GB per 1200 s, from runs of %v, with the published figures in brackets:", bed.duration)
	s.check(least > 1, "with the sender of 2003, stcp beats reno with any number of flows (by %s at the least)", gain(1, least))
	return nil
}

func scalableWeb(s *sheet) error {
	bed := newTestbed(s)
	rows := []struct {
		name      string
		bulk      sim.Flow
		flows     int
		published any
	}{
		{"none", sim.Flow{}, 0, 0},
		{"reno, 2003", bed.linux24("reno"), 8, 58},
		{"stcp, 2003", bed.linux24("stcp"), 8, 96},
		{"stcp, defaults", sim.Flow{Settings: algorithm("stcp")}, 8, "-"},
	}
	web := bed.linux24("reno")
	web.Count, web.Web, web.Via, web.RTT, web.ReceiveWindow = 4200/bed.shrink, true, []string{"wan"}, testbedRTT, 64<<10
	var scenarios []sim.Scenario
	for _, r := range rows {
		scenario := bed.scenario(r.bulk, r.flows, 2)
		scenario.Flows = append([]sim.Flow{web}, scenario.Flows...)
		scenarios = append(scenarios, scenario)
	}
	results, err := s.simulate(scenarios)
	if err != nil {
		return err
	}
	t := report.Table{{"bulk flows", "web traffic, GB", "median object", "files of 2 GB"}}
	var change worst
	for i, r := range rows {
		flows := results[i].Flows
		change.see(float64(flows[0].Delivered), float64(results[0].Flows[0].Delivered))
		t.Add(r.name, beside(fixed(bed.perPaperRun(flows[:1])*float64(bed.shrink)/1e9, 1), 65),
			report.Millis(flows[0].MedianCompletion()), beside(fixed(bed.files(flows[1:]), 0), r.published))
	}
	s.table(t, "4200 web users and 8 bulk flows, per 1200 s, from runs of %v, with the published figures in brackets:", bed.duration)
	s.check(change <= 0.03, "the web traffic changes by less than 3%% (at most %v)", change)
	return nil
}
