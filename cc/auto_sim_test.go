package cc_test

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

func jittery(algorithm string, rtt time.Duration) sim.Flow {
	return sim.Flow{Settings: cc.Settings{Algorithm: algorithm}, RTT: rtt, Jitter: time.Millisecond}
}

func TestAutoGivesWayToALatecomer(t *testing.T) {
	const rtt = 50 * time.Millisecond
	for _, queue := range []int{40, 100, 400, 1600} {
		cubic := jittery("cubic", rtt)
		cubic.Start = 5 * time.Second
		r := simulate(t, time.Minute, 20*time.Second, link.Config{Rate: 100 * mbit, Queue: queue}, jittery("auto", rtt), cubic)
		wantBetween(t, "cubic's Mbit/s", r.Flows[1].Goodput/mbit, 25, 70)
		wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.95)
	}
}

func TestAutoTakesTheLinkBack(t *testing.T) {
	const rtt = 50 * time.Millisecond
	cubic := jittery("cubic", rtt)
	cubic.Transfers = []sim.Transfer{{Pause: 2 * time.Second, Size: 60 << 20}}
	r := simulate(t, 40*time.Second, 30*time.Second, link.Config{Rate: 100 * mbit, Queue: 100}, jittery("auto", rtt), cubic)
	wantAtMost(t, "what cubic still sent", r.Flows[1].Delivered, 0)
	wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, 94)
}

func TestAutoProbesWithoutOverflow(t *testing.T) {
	l, rtt := link.Config{Rate: 100 * mbit, Queue: 80}, 100*time.Millisecond
	wantAtLeast(t, "bbr's drops", simulate(t, time.Minute, 5*time.Second, l, jittery("bbr", rtt)).Links[0].QueueDrops, 100)
	wantAtMost(t, "auto's drops", simulate(t, time.Minute, 5*time.Second, l, jittery("auto", rtt)).Links[0].QueueDrops, 0)
}

// The policer drops much of an eager flight while the window is a third of the path's.
func TestAutoStartsUpThroughAPolicer(t *testing.T) {
	l := link.Config{Rate: 500 * mbit, Queue: 400, Policer: link.Policer{Rate: 50 * mbit, Burst: 32 << 10}}
	r := simulate(t, 4*time.Second, 3*time.Second, l, jittery("auto", 200*time.Millisecond))
	wantAtLeast(t, "Mbit/s in the fourth second", r.Flows[0].Goodput/mbit, 42)
}

func TestManyAutoFlowsDoNotFloodAShortQueue(t *testing.T) {
	flows := jittery("auto", 50*time.Millisecond)
	flows.Count = 20
	r := simulate(t, 30*time.Second, 5*time.Second, link.Config{Rate: 100 * mbit, Queue: 100}, flows)
	wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, 92)
	wantAtLeast(t, "Jain's index", r.Jain, 0.85)
	wantAtMost(t, "share resent", r.Flows[0].RetransmitRate(), 0.03)
}

// Their startups overflow the queue together, and each could take it for a neighbour's.
func TestManyAutoFlowsEmptyTheirOwnQueue(t *testing.T) {
	flows := jittery("auto", 100*time.Millisecond)
	flows.Count = 40
	r := simulate(t, 20*time.Second, 5*time.Second, link.Config{Rate: 200 * mbit, Queue: 400}, flows)
	wantAtLeast(t, "Jain's index", r.Jain, 0.97)
	wantAtLeast(t, "Mbit/s", r.Flows[0].Goodput/mbit, 188)
	wantAtMost(t, "drops", r.Links[0].QueueDrops, 0)
}

func TestAutoSendsAShortTransferAsSoonAsCubic(t *testing.T) {
	took := func(algorithm string) float64 {
		flow := jittery(algorithm, 100*time.Millisecond)
		flow.Transfers = []sim.Transfer{{Size: 256 << 10}}
		return simulate(t, 2*time.Second, 0, link.Config{Rate: 1000 * mbit, Queue: 2000}, flow).Flows[0].Completions[0].Seconds()
	}
	wantAtMost(t, "auto's time over cubic's", took("auto")/took("cubic"), 1.01)
}

// The early flows have seen more than their share, and would hold on to three fifths of that.
func TestAutoFlowsOfOneHostMakeRoomForEachOther(t *testing.T) {
	early := jittery("auto", 100*time.Millisecond)
	early.Count, early.Hosts = 4, "pair"
	late := early
	late.Count, late.Start = 16, 3*time.Second
	r := simulate(t, 30*time.Second, 10*time.Second, link.Config{Rate: 200 * mbit, Queue: 400}, early, late)
	wantAtLeast(t, "Jain's index", r.Jain, 0.9)
	wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.97)
	wantAtMost(t, "drops", r.Links[0].QueueDrops, 0)
}

func TestManyAutoFlowsLeaveCubicRoom(t *testing.T) {
	flows := jittery("auto", 50*time.Millisecond)
	flows.Count = 8
	r := simulate(t, time.Minute, 20*time.Second, link.Config{Rate: 100 * mbit, Queue: 100}, flows, jittery("cubic", 50*time.Millisecond))
	wantBetween(t, "cubic's Mbit/s", r.Flows[1].Goodput/mbit, 20, 50)
}

// bloated is a link whose buffer holds two round trips of 300 ms.
var bloated = link.Config{Rate: 30 * mbit, Queue: 1500}

func TestAutoGetsWhatCubicWouldBehindABloatedQueue(t *testing.T) {
	const rtt = 300 * time.Millisecond
	got := func(algorithm string) cc.Rate {
		return median(3, func(seed uint64) cc.Rate {
			early, late := jittery("cubic", rtt), jittery(algorithm, rtt)
			early.SlowStart, late.SlowStart, late.Start = cc.SlowStartHyStart, cc.SlowStartHyStart, 5*time.Second
			return simulateSeed(t, seed, 90*time.Second, 30*time.Second, bloated, early, late).Flows[1].Goodput
		})
	}
	wantAtLeast(t, "auto's rate over cubic's in its place", got("auto")/got("cubic"), 0.7)
}

func TestAutoEmptiesABloatedQueueOnceItIsAlone(t *testing.T) {
	const rtt = 300 * time.Millisecond
	cubic := jittery("cubic", rtt)
	cubic.Transfers = []sim.Transfer{{Size: 60 << 20}}
	r := simulate(t, 2*time.Minute, 90*time.Second, bloated, jittery("auto", rtt), cubic)
	wantAtMost(t, "what cubic still sent", r.Flows[1].Delivered, 0)
	wantAtMost(t, "the longest wait in the queue", r.Flows[0].MaxQueueDelay, rtt/8)
	wantAtLeast(t, "utilization", r.Links[0].Utilization, 0.97)
}

// CUBIC pushes on for ever, and in this buffer its queue is seldom deep.
// A flow that has never had the link to itself settles near a third of it.
func TestAutoDoesNotGiveWayWithoutEnd(t *testing.T) {
	const rtt = 260 * time.Millisecond
	l := link.Config{Rate: 20 * mbit, Queue: 50}
	for count, least := range map[int]cc.Rate{1: 0.3, 4: 0.4} {
		flows := jittery("auto", rtt)
		flows.Count, flows.Hosts = count, "pair"
		r := simulate(t, 20*time.Minute, 15*time.Minute, l, flows, jittery("cubic", rtt))
		wantAtLeast(t, "auto's share", r.Flows[0].Goodput/l.Rate, least)
	}
}
