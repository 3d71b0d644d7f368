package cc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

func bbrFlow(tolerance float64, rtt time.Duration) sim.Flow {
	return sim.Flow{Settings: cc.Settings{Algorithm: "bbr", Params: map[string]float64{"loss_tolerance": tolerance}}, RTT: rtt}
}

func TestBBRUnderRandomLoss(t *testing.T) {
	for loss, least := range map[float64]cc.Rate{0: 900, 1e-4: 900, 1e-3: 900, 1e-2: 890} {
		t.Run(fmt.Sprint("loss ", loss), func(t *testing.T) {
			t.Parallel()
			r := simulate(t, 20*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000, Loss: loss}, bbrFlow(0.02, 100*time.Millisecond))
			wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, least)
			wantAtMost(t, "queue drops", r.Links[0].QueueDrops, 13000)
		})
	}
}

// Without tolerance, chance ends some startups early, so this takes the median.
func TestBBRWithoutToleranceSlowsUnderRandomLoss(t *testing.T) {
	for _, c := range []struct {
		loss      float64
		low, high cc.Rate
	}{{1e-4, 870, 900}, {1e-3, 860, 890}, {1e-2, 825, 855}} {
		t.Run(fmt.Sprint("loss ", c.loss), func(t *testing.T) {
			t.Parallel()
			goodput := median(3, func(seed uint64) cc.Rate {
				r := simulateSeed(t, seed, 20*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000, Loss: c.loss}, bbrFlow(0, 100*time.Millisecond))
				wantAtMost(t, "queue drops", r.Links[0].QueueDrops, 13000)
				return r.Flows[0].Goodput
			})
			wantBetween(t, "Mbit/s", goodput/mbit, c.low, c.high)
		})
	}
}

func TestBBRStartupSurvivesRandomLoss(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		r := simulateSeed(t, seed, 2*time.Second, 1500*time.Millisecond,
			link.Config{Rate: 200 * mbit, Queue: 400, Loss: 0.01}, bbrFlow(0.02, 100*time.Millisecond))
		wantAtLeast(t, fmt.Sprint("Mbit/s with seed ", seed), r.Flows[0].Goodput/mbit, 150)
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
		{"loss 3%", link.Config{Queue: 200, Loss: 0.03}, 0.02, 25, 10 * time.Millisecond},
		{"loss 3%, tolerance 6%", link.Config{Queue: 200, Loss: 0.03}, 0.06, 75, 10 * time.Millisecond},
	} {
		t.Run(c.name, func(t *testing.T) {
			c.link.Rate = max(c.link.Rate, 100*mbit)
			flow := bbrFlow(c.tolerance, 100*time.Millisecond)
			flow.ECN = true
			r := simulate(t, 20*time.Second, 0, c.link, flow)
			wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, c.least)
			wantAtMost(t, "queueing delay", r.Flows[0].MeanQueueDelay, c.queue)
		})
	}
}

func TestBBRSeesAFullPathUnderAHigherCap(t *testing.T) {
	eachQueue(t, func(t *testing.T, l link.Config) {
		flow := bbrFlow(0.02, 100*time.Millisecond)
		free := simulate(t, time.Minute, 20*time.Second, l, flow).Links[0]
		for _, limit := range []cc.Rate{100, 110, 150} {
			flow.MaxRate = limit * mbit
			capped := simulate(t, time.Minute, 20*time.Second, l, flow).Links[0]
			wantAtMost(t, fmt.Sprint("queueing delay under a cap of ", limit), capped.MeanQueueDelay(), 2*free.MeanQueueDelay())
			wantAtMost(t, fmt.Sprint("share dropped under a cap of ", limit), float64(capped.QueueDrops)/float64(capped.Segments), 0.005)
		}
	})
}

func TestBBRFillsACapBelowThePath(t *testing.T) {
	flow := bbrFlow(0.02, 100*time.Millisecond)
	flow.MaxRate = 50 * mbit
	r := simulate(t, time.Minute, 5*time.Second, link.Config{Rate: 100 * mbit, Queue: 200}, flow)
	wantBetween(t, "Mbit/s", r.Flows[0].Goodput/mbit, 49.5, 50)
}

// Two packets of buffer never show many losses in one round.
func TestBBRUnderACapFindsATinyBuffer(t *testing.T) {
	flow := bbrFlow(0.02, time.Millisecond)
	flow.MaxRate = 5 * mbit
	r := simulate(t, 10*time.Second, 0, link.Config{Rate: mbit, Queue: 20, MarkAbove: 20 * time.Millisecond}, flow)
	wantAtMost(t, "share resent", r.Flows[0].RetransmitRate(), 0.25)
}

// eachQueue runs test on 100 Mbit/s with queues from 5% to four times the BDP at 50 ms.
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
			wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.85)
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
		{"cubic", 2000, cubic, 200},
		{"cubic, shallow queue", 200, cubic, 12},
		{"latecomer", 2000, late, 100},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			other := median(5, func(seed uint64) cc.Rate {
				return simulateSeed(t, seed, time.Minute, 20*time.Second, link.Config{Rate: 1000 * mbit, Queue: c.queue}, first, c.other).Flows[1].Goodput
			})
			wantBetween(t, "the other flow's Mbit/s", other/mbit, c.least, 700)
		})
	}
}

func TestBBRSharesWithItself(t *testing.T) {
	first := bbrFlow(0.02, 50*time.Millisecond)
	late, far := first, first
	late.Start, far.RTT = 5*time.Second, 2*first.RTT
	eachQueue(t, func(t *testing.T, l link.Config) {
		r := simulate(t, 2*time.Minute, 20*time.Second, l, first, late)
		wantAtLeast(t, "Jain's index with a latecomer", r.Jain, 0.85)
		wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.9)

		r = simulate(t, 2*time.Minute, 20*time.Second, l, first, far)
		wantAtLeast(t, "Jain's index with twice the RTT", r.Jain, 0.6)
	})
}

func TestBBRManyFlows(t *testing.T) {
	t.Parallel()
	flows := bbrFlow(0.02, 100*time.Millisecond)
	flows.Count = 100
	r := simulate(t, 20*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000}, flows)
	wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, 920)
	wantAtLeast(t, "Jain's index", r.Jain, 0.85)
}
