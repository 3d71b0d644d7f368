package cc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

func TestCompoundLeavesRenoItsShareOfAShortQueue(t *testing.T) {
	for _, ackEvery := range []int{2, 44} {
		t.Run(fmt.Sprint("an ACK per ", ackEvery), func(t *testing.T) {
			t.Parallel()
			reno := sim.Flow{Settings: cc.Settings{Algorithm: "reno"}, Count: 4, RTT: 100 * time.Millisecond, Jitter: sim.PhaseJitter, AckEvery: ackEvery}
			compound := reno
			compound.Algorithm = "ctcp"
			path := link.Config{Rate: 200 * mbit, Queue: 200}
			control := simulate(t, 300*time.Second, 100*time.Second, path, reno, reno).Flows
			var renos, compounds cc.Rate
			const seeds = 3
			for seed := range uint64(seeds) {
				contest := simulateSeed(t, seed+1, 300*time.Second, 100*time.Second, path, reno, compound).Flows
				renos, compounds = renos+contest[0].Goodput/seeds, compounds+contest[1].Goodput/seeds
			}

			due := (control[0].Goodput + control[1].Goodput) / 2
			wantAtLeast(t, "the part that Reno keeps of its share beside Reno", renos/due, 0.85)
			wantAtMost(t, "ctcp's goodput over Reno's", compounds/renos, 1.5)
		})
	}
}

// With no queue the draft's Table 1 gives 2552 segments, or 296 Mbit/s here.
func TestCompoundTakesNoJitterForAQueue(t *testing.T) {
	t.Parallel()
	for _, ackEvery := range []int{2, 44} {
		flow := sim.Flow{Settings: cc.Settings{Algorithm: "ctcp"}, RTT: 100 * time.Millisecond, Jitter: time.Millisecond, AckEvery: ackEvery}
		r := simulate(t, 100*time.Second, 25*time.Second, link.Config{Rate: 1000 * mbit, Queue: 2000, LossEvery: 100_000}, flow)
		wantBetween(t, fmt.Sprint("Mbit/s with an ACK per ", ackEvery), r.Flows[0].Goodput/mbit, 270, 300)
	}
}
