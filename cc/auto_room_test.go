package cc_test

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// shallow is a link whose buffer holds 2 ms, too little for its delay to show.
var shallow = link.Config{Rate: 100 * mbit, Queue: 16}

const shallowRTT = 40 * time.Millisecond

func TestAutoLeavesCubicRoomInAShallowBuffer(t *testing.T) {
	for seed := range uint64(3) {
		cubic := jittery("cubic", shallowRTT)
		cubic.Start = 5 * time.Second
		r := simulateSeed(t, seed, 90*time.Second, 30*time.Second, shallow, jittery("auto", shallowRTT), cubic)
		wantAtLeast(t, "cubic's Mbit/s", r.Flows[1].Goodput/mbit, 25)
		wantAtLeast(t, "auto's Mbit/s", r.Flows[0].Goodput/mbit, 50)
	}
}

func TestAutoTakesBackRoomThatNobodyUses(t *testing.T) {
	cubic := jittery("cubic", shallowRTT)
	cubic.Transfers = []sim.Transfer{{Pause: 2 * time.Second, Size: 60 << 20}}
	r := simulate(t, 90*time.Second, 60*time.Second, shallow, jittery("auto", shallowRTT), cubic)
	wantAtMost(t, "what cubic still sent", r.Flows[1].Delivered, 0)
	wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.96)
}

func TestAutoLeavesNoRoomForRandomLoss(t *testing.T) {
	for _, loss := range []float64{1e-4, 1e-3, 3e-3, 1e-2} {
		lossy := shallow
		lossy.Loss = loss
		r := simulate(t, time.Minute, 2*time.Second, lossy, jittery("auto", shallowRTT))
		wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.95)
	}
}

// CUBIC would bear this loss on so short a path, so the room is offered. It must come back.
func TestAutoTakesRoomBackThroughRandomLoss(t *testing.T) {
	for _, l := range []link.Config{{Loss: 0.0015}, {Loss: 0.0025}, {Loss: 0.004}, {Reorder: 0.02}} {
		l.Rate, l.Queue = 200*mbit, 40
		r := simulate(t, 30*time.Second, 2*time.Second, l, jittery("auto", 5*time.Millisecond))
		wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.95)
	}
}

// Each takes the other for a neighbour that wants room, and they must not both leave it.
func TestAutoFlowsOfTwoHostsFillAShallowLink(t *testing.T) {
	early, late := jittery("auto", shallowRTT), jittery("auto", shallowRTT)
	late.Start = 5 * time.Second
	r := simulate(t, 90*time.Second, 20*time.Second, shallow, early, late)
	wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.95)
	wantAtLeast(t, "the latecomer's Mbit/s", r.Flows[1].Goodput/mbit, 25)
}

// With usual bursts, the flow would overflow these buffers before it had given way.
func TestAutoLeavesCubicAQuarterOfAShortBufferOnALongPath(t *testing.T) {
	for rtt, l := range map[time.Duration]link.Config{
		216 * time.Millisecond: {Rate: 66 * mbit, Queue: 34},
		150 * time.Millisecond: {Rate: 215 * mbit, Queue: 112},
		100 * time.Millisecond: {Rate: 200 * mbit, Queue: 60},
	} {
		share := median(3, func(seed uint64) cc.Rate {
			return simulateSeed(t, seed, 90*time.Second, 30*time.Second, l, jittery("auto", rtt), jittery("cubic", rtt)).Flows[1].Goodput / l.Rate
		})
		wantAtLeast(t, "cubic's share at "+rtt.String(), share, 0.25)
	}
}

// Its usual bursts overflow a buffer of 0.7 ms long before the link is full.
func TestAutoSoonFillsALinkWithAVeryShortBuffer(t *testing.T) {
	l := link.Config{Rate: 350 * mbit, Queue: 20, Loss: 1e-3}
	flow := jittery("auto", 8*time.Millisecond)
	flow.AckEvery = 44
	utilization := median(3, func(seed uint64) float64 {
		return simulateSeed(t, seed, 3*time.Second, 500*time.Millisecond, l, flow).Links[0].Utilization
	})
	wantAtLeast(t, "utilization", utilization, 0.93)
}
