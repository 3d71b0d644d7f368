package cc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/link"
	"github.com/longhaul-proxy/longhaul/internal/sim"
)

// These tests log the tables of docs/bbr.md.

const mbit = cc.Rate(1e6 / 8)

func bbrFlow(tolerance float64, rtt time.Duration) sim.Flow {
	return sim.Flow{Settings: cc.Settings{Algorithm: "bbr", Params: map[string]float64{"loss_tolerance": tolerance}}, RTT: rtt}
}

func simulate(t *testing.T, duration, warmup time.Duration, l link.Config, flows ...sim.Flow) *sim.Result {
	t.Helper()
	r, err := sim.Run(t.Context(), sim.Scenario{
		Duration: duration, Warmup: warmup, Seed: 1, Links: []sim.Link{{Config: l}}, Flows: flows,
	}, nil)
	if err != nil {
		t.Fatal(err)
	}
	line := ""
	for _, f := range r.Flows {
		line += fmt.Sprintf("%s %.0f Mbit/s, ", f.Name, f.Goodput/mbit)
	}
	c := r.Links[0]
	t.Logf("%sJain %.2f, %d drops (%.2f%%), queue %.1f ms", line, r.Jain, c.QueueDrops+c.PolicerDrops,
		100*float64(c.QueueDrops+c.PolicerDrops)/float64(c.Segments), c.MeanQueueDelay().Seconds()*1000)
	return r
}

func wantBetween[N ~float64 | ~int64](t *testing.T, what string, got, low, high N) {
	t.Helper()
	if got < low || got > high {
		t.Errorf("%s = %v, want %v to %v", what, got, low, high)
	}
}

func TestBBRUnderRandomLoss(t *testing.T) {
	for _, c := range []struct {
		tolerance, loss float64
		low, high       cc.Rate
	}{
		{0.02, 0, 900, 965}, {0.02, 1e-4, 900, 965}, {0.02, 1e-3, 900, 965}, {0.02, 1e-2, 890, 956},
		// Without tolerance, 1% ends about one startup in ten early, this seed's among them.
		{0, 1e-4, 850, 900}, {0, 1e-3, 820, 890}, {0, 1e-2, 10, 840},
	} {
		t.Run(fmt.Sprintf("tolerance %g, loss %g", c.tolerance, c.loss), func(t *testing.T) {
			t.Parallel()
			r := simulate(t, 20*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000, Loss: c.loss},
				bbrFlow(c.tolerance, 100*time.Millisecond))
			wantBetween(t, "Mbit/s", r.Flows[0].Goodput/mbit, c.low, c.high)
			wantBetween(t, "queue drops", r.Links[0].QueueDrops, 0, 13000)
		})
	}
}

func TestBBRStartupSurvivesRandomLoss(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		r, err := sim.Run(t.Context(), sim.Scenario{
			Duration: 2 * time.Second, Warmup: 1500 * time.Millisecond, Seed: seed,
			Links: []sim.Link{{Config: link.Config{Rate: 200 * mbit, Queue: 400, Loss: 0.01}}},
			Flows: []sim.Flow{bbrFlow(0.02, 100*time.Millisecond)},
		}, nil)
		if err != nil {
			t.Fatal(err)
		}
		wantBetween(t, fmt.Sprint("Mbit/s with seed ", seed), r.Flows[0].Goodput/mbit, 150, 200)
	}
}

func TestBBROnOtherPaths(t *testing.T) {
	for _, c := range []struct {
		name      string
		link      link.Config
		tolerance float64
		least     cc.Rate
		queue     time.Duration
	}{
		{"deep queue", link.Config{Queue: 8000}, 0.02, 88, 25 * time.Millisecond},
		{"shallow queue", link.Config{Queue: 20}, 0.02, 78, 2 * time.Millisecond},
		{"marking queue", link.Config{Queue: 8000, MarkAbove: 5 * time.Millisecond}, 0.02, 85, 5 * time.Millisecond},
		{"reordering", link.Config{Queue: 200, Reorder: 0.01}, 0.02, 88, 10 * time.Millisecond},
		{"bunched delivery", link.Config{Queue: 400, Slot: 20 * time.Millisecond}, 0.02, 88, 25 * time.Millisecond},
		{"policer", link.Config{Rate: 1000 * mbit, Queue: 400, Policer: link.Policer{Rate: 100 * mbit, Burst: 1 << 20}}, 0.02, 85, time.Millisecond},
		{"policer, no tolerance", link.Config{Rate: 1000 * mbit, Queue: 400, Policer: link.Policer{Rate: 100 * mbit, Burst: 1 << 20}}, 0, 80, time.Millisecond},
		{"loss 3%", link.Config{Queue: 200, Loss: 0.03}, 0.02, 10, 10 * time.Millisecond},
		{"loss 3%, tolerance 6%", link.Config{Queue: 200, Loss: 0.03}, 0.06, 75, 10 * time.Millisecond},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.link.Rate = max(c.link.Rate, 100*mbit)
			flow := bbrFlow(c.tolerance, 100*time.Millisecond)
			flow.ECN = true
			r := simulate(t, 20*time.Second, 0, c.link, flow)
			wantBetween(t, "Mbit/s", r.Flows[0].Goodput/mbit, c.least, 97)
			wantBetween(t, "queueing delay", r.Flows[0].MeanQueueDelay, 0, c.queue)
		})
	}
}

// A rate cap makes every sample look limited by the application, and two packets
// of buffer never show many losses in one round.
func TestBBRUnderACapFindsATinyBuffer(t *testing.T) {
	flow := bbrFlow(0.02, time.Millisecond)
	flow.MaxRate = 5 * mbit
	r := simulate(t, 10*time.Second, 0, link.Config{Rate: mbit, Queue: 20, MarkAbove: 20 * time.Millisecond}, flow)
	wantBetween(t, "share resent", r.Flows[0].RetransmitRate(), 0, 0.25)
}

// eachQueue runs test on 100 Mbit/s with queues from 5% to four times the pipe at 50 ms.
func eachQueue(t *testing.T, test func(*testing.T, link.Config)) {
	for _, queue := range []int{20, 100, 400, 1600} {
		t.Run(fmt.Sprint("queue ", queue), func(t *testing.T) {
			t.Parallel()
			test(t, link.Config{Rate: 100 * mbit, Queue: queue})
		})
	}
}

func TestBBRSharesWithCubic(t *testing.T) {
	const rtt = 50 * time.Millisecond
	cubic := sim.Flow{Settings: cc.Settings{Algorithm: "cubic"}, RTT: rtt}
	eachQueue(t, func(t *testing.T, l link.Config) {
		for _, tolerance := range []float64{0, 0.02} {
			r := simulate(t, 2*time.Minute, 20*time.Second, l, bbrFlow(tolerance, rtt), cubic)
			least := cc.Rate(25)
			if l.Queue == 20 {
				least = 12 // too short a queue for its delay to show
			}
			wantBetween(t, "cubic's Mbit/s", r.Flows[1].Goodput/mbit, least, 70)
			wantBetween(t, "utilization", r.Links[0].Utilization, 0.85, 1)
		}
	})
}

func TestBBRSharesALongFatPath(t *testing.T) {
	first := bbrFlow(0.02, 100*time.Millisecond)
	first.AckEvery = 8
	cubic, late := first, first
	cubic.Settings, late.Start = cc.Settings{Algorithm: "cubic"}, 10*time.Second
	for _, c := range []struct {
		name  string
		queue int
		other sim.Flow
		least cc.Rate
	}{
		{"cubic", 2000, cubic, 100},
		{"cubic, shallow queue", 200, cubic, 5},
		{"latecomer", 2000, late, 100},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			r := simulate(t, time.Minute, 20*time.Second, link.Config{Rate: 1000 * mbit, Queue: c.queue}, first, c.other)
			wantBetween(t, "the other flow's Mbit/s", r.Flows[1].Goodput/mbit, c.least, 700)
		})
	}
}

func TestBBRSharesWithItself(t *testing.T) {
	first := bbrFlow(0.02, 50*time.Millisecond)
	late, far := first, first
	late.Start, far.RTT = 5*time.Second, 2*first.RTT
	eachQueue(t, func(t *testing.T, l link.Config) {
		r := simulate(t, 2*time.Minute, 20*time.Second, l, first, late)
		wantBetween(t, "Jain's index with a latecomer", r.Jain, 0.85, 1)
		wantBetween(t, "utilization", r.Links[0].Utilization, 0.9, 1)

		r = simulate(t, 2*time.Minute, 20*time.Second, l, first, far)
		wantBetween(t, "Jain's index with twice the RTT", r.Jain, 0.6, 1)
	})
}

func TestBBRManyFlows(t *testing.T) {
	t.Parallel()
	flows := bbrFlow(0.02, 100*time.Millisecond)
	flows.Count = 100
	r := simulate(t, 20*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000}, flows)
	wantBetween(t, "Mbit/s", r.Flows[0].Goodput/mbit, 920, 965)
	wantBetween(t, "Jain's index", r.Jain, 0.85, 1)
}
