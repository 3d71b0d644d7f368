package sim

import (
	"context"
	"errors"
	"math"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

const (
	mbit cc.Rate = 1e6 / 8
	ms           = time.Millisecond
	// payloadShare is the part of a link's rate that can be goodput.
	payloadShare = float64(MSS) / float64(PacketSize)
)

func algorithm(name string) cc.Settings { return cc.Settings{Algorithm: name} }

func onePath(rate cc.Rate, queue int, flows ...Flow) Scenario {
	return Scenario{
		Duration: 10 * time.Second, Seed: 1, Flows: flows,
		Links: []Link{{Name: "path", Config: link.Config{Rate: rate, Queue: queue}}},
	}
}

func run(t testing.TB, s Scenario) *Result {
	t.Helper()
	r, err := Run(t.Context(), s, nil)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)) {
		t.Errorf("%s = %.6g, want %.6g", what, got, want)
	}
}

func eachAlgorithm(t *testing.T, test func(t *testing.T, s cc.Settings)) {
	for _, a := range cc.Algorithms() {
		t.Run(a.Name, func(t *testing.T) { test(t, algorithm(a.Name)) })
	}
}

func TestSeedDecidesEverything(t *testing.T) {
	s := onePath(50*mbit, 50, Flow{Settings: algorithm("stcp"), Count: 2, RTT: 30 * ms, Jitter: ms},
		Flow{Settings: algorithm("cubic"), Count: 20, RTT: 50 * ms, Source: Source{Web: true}})
	s.Links[0].Loss, s.Links[0].Reorder = 1e-3, 1e-3
	first := run(t, s)
	if !reflect.DeepEqual(first, run(t, s)) {
		t.Error("two runs differ")
	}
	s.Seed++
	if reflect.DeepEqual(first.Flows, run(t, s).Flows) {
		t.Error("the seed makes no difference")
	}
}

// A window of the BDP and 100 packets leaves exactly those in the queue.
func TestFiguresMatchArithmetic(t *testing.T) {
	s := onePath(12*mbit, 1000, Flow{Settings: algorithm("reno"), RTT: 100 * ms, ReceiveWindow: 200 * MSS})
	s.Duration, s.Warmup = 60*time.Second, 30*time.Second
	r := run(t, s)
	f := r.Flows[0]
	wantNear(t, "goodput", float64(f.Goodput), float64(12*mbit)*payloadShare, 0.001)
	wantNear(t, "queue delay", f.MeanQueueDelay.Seconds(), 0.1, 0.02)
	wantNear(t, "packets", float64(f.Sent), 30_000, 0.001)
	wantNear(t, "utilization", r.Links[0].Utilization, 1, 0.001)
	wantNear(t, "the series' last goodput", float64(f.Series[len(f.Series)-1].Goodput), float64(f.Goodput), 0.02)
}

func TestNamesakesAreNumbered(t *testing.T) {
	reno, stcp := Flow{Settings: algorithm("reno"), RTT: 10 * ms}, Flow{Settings: algorithm("stcp"), RTT: 10 * ms}
	flows := run(t, onePath(mbit, 10, reno, stcp, reno)).Flows
	for i, want := range []string{"reno #1", "stcp", "reno #2"} {
		if flows[i].Name != want {
			t.Errorf("flow %d is named %q, want %q", i, flows[i].Name, want)
		}
	}
}

func TestJain(t *testing.T) {
	capped := func(rate cc.Rate) Flow { return Flow{Settings: algorithm("reno"), RTT: 10 * ms, MaxRate: rate} }
	wantNear(t, "index of 1:3", run(t, onePath(100*mbit, 100, capped(10*mbit), capped(30*mbit))).Jain, 0.8, 0.01)
}

func TestNarrowestLinkOfTheRouteLimits(t *testing.T) {
	s := onePath(50*mbit, 200, Flow{Settings: algorithm("cubic"), RTT: 20 * ms, Via: []string{"path", "narrow"}},
		Flow{Settings: algorithm("cubic"), RTT: 20 * ms, Via: []string{"other"}, Start: 4 * time.Second})
	s.Links = append(s.Links, Link{Name: "narrow", Config: link.Config{Rate: 10 * mbit, Queue: 50}},
		Link{Name: "other", Config: link.Config{Rate: 20 * mbit, Queue: 50}})
	r := run(t, s)
	wantNear(t, "goodput through two links", float64(r.Flows[0].Goodput), float64(10*mbit)*payloadShare, 0.03)
	wantNear(t, "goodput from a late start", float64(r.Flows[1].Goodput), float64(20*mbit)*payloadShare, 0.03)
}

func TestEachLossIsResentOnce(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, settings cc.Settings) {
		s := onePath(100*mbit, 5000, Flow{Settings: settings, RTT: 20 * ms, Source: Source{Transfers: []Transfer{{Size: 10_500 * MSS}}}})
		s.Links[0].LossEvery = 1000
		if f := run(t, s).Flows[0]; f.Retransmitted != 10 || f.Timeouts != 0 || f.Delivered != 10_500*MSS {
			t.Errorf("%d resent, %d timeouts, %d delivered", f.Retransmitted, f.Timeouts, f.Delivered)
		}
	})
}

func TestTransfersFinishOnAnAwfulPath(t *testing.T) {
	eachAlgorithm(t, func(t *testing.T, settings cc.Settings) {
		const size, senders = 300_001, 10
		s := onePath(10*mbit, 10, Flow{
			Settings: settings, Count: senders, RTT: 40 * ms, Jitter: 20 * ms, ECN: true,
			Source: Source{Transfers: []Transfer{{Size: size}, {Pause: time.Second, Size: 1}, {Size: size}}},
		})
		s.Duration = 20 * time.Minute
		s.Links[0].Loss, s.Links[0].Reorder, s.Links[0].MarkAbove = 0.1, 0.1, 8*ms
		if f := run(t, s).Flows[0]; f.Delivered != senders*(2*size+1) || len(f.Completions) != 3*senders {
			t.Errorf("%d bytes in %d transfers", f.Delivered, len(f.Completions))
		}
	})
}

func TestDeadPathEndsInGivingUp(t *testing.T) {
	s := onePath(10*mbit, 10, Flow{Settings: algorithm("reno"), RTT: 40 * ms})
	s.Duration, s.Links[0].Loss = time.Hour, 1
	if f := run(t, s).Flows[0]; f.GaveUp != 1 || f.Delivered != 0 || f.Timeouts == 0 {
		t.Errorf("%d gave up after %d timeouts and %d bytes", f.GaveUp, f.Timeouts, f.Delivered)
	}
}

func TestReorderingIsNotLoss(t *testing.T) {
	s := onePath(50*mbit, 5000, Flow{Settings: algorithm("cubic"), RTT: 40 * ms})
	s.Warmup, s.Links[0].Reorder = 3*time.Second, 0.01
	f := run(t, s).Flows[0]
	wantNear(t, "goodput", float64(f.Goodput), float64(50*mbit)*payloadShare, 0.01)
	if f.Retransmitted != 0 {
		t.Errorf("%d packets resent", f.Retransmitted)
	}
}

func TestMarksTakeThePlaceOfDrops(t *testing.T) {
	for _, ecn := range []bool{true, false} {
		s := onePath(50*mbit, 5000, Flow{Settings: algorithm("stcp"), RTT: 40 * ms, ECN: ecn})
		s.Links[0].MarkAbove = 5 * ms
		r := run(t, s)
		f, l := r.Flows[0], r.Links[0]
		if (l.Marks > 0) != ecn || (f.Retransmitted == 0) != ecn || f.LossEvents < 5 || f.MeanQueueDelay > 5*ms || l.Utilization < 0.85 {
			t.Errorf("ecn %v: %d marks, %d resent, %d events, queue %v, utilization %.2f",
				ecn, l.Marks, f.Retransmitted, f.LossEvents, f.MeanQueueDelay, l.Utilization)
		}
	}
}

func TestWindowStaysBoundedWhenSomethingElseLimits(t *testing.T) {
	const perRTT = 100 * MSS
	eachAlgorithm(t, func(t *testing.T, settings cc.Settings) {
		for name, flow := range map[string]Flow{
			"receiver":    {ReceiveWindow: perRTT},
			"rate cap":    {MaxRate: cc.RateOf(perRTT, 50*ms)},
			"application": {Source: Source{Transfers: []Transfer{{Size: perRTT}}, Repeat: true}},
		} {
			flow.Settings, flow.RTT = settings, 50*ms
			s := onePath(1000*mbit, 5000, flow)
			s.Duration = 30 * time.Second
			series := run(t, s).Flows[0].Series
			// BBR's start-up allows nearly three times the flight, and the flight's bunching on top.
			if last := series[len(series)-1].Window; last > 5*perRTT {
				t.Errorf("limited by the %s, the window grew to %d packets", name, last/MSS)
			}
		}
	})
}

func TestCompletionTimes(t *testing.T) {
	for reconnect, want := range map[bool][]time.Duration{false: {200 * ms, 100 * ms}, true: {200 * ms, 200 * ms}} {
		got := run(t, onePath(1000*mbit, 100, Flow{Settings: algorithm("reno"), RTT: 100 * ms, Source: Source{
			Transfers: []Transfer{{Size: 1000}, {Pause: time.Second, Size: 1000}}, Reconnect: reconnect,
		}})).Flows[0].Completions
		if len(got) != 2 || got[0].Round(ms) != want[0] || got[1].Round(ms) != want[1] {
			t.Errorf("reconnect %v: %v, want %v", reconnect, got, want)
		}
	}
}

// The path of the README's figures, with a real host's noise.
func TestDefaultsFillALongFatPath(t *testing.T) {
	for _, name := range []string{"hstcp", "ctcp", "stcp", "nr-hstcp"} {
		s := onePath(1000*mbit, 2000, Flow{Settings: algorithm(name), RTT: 100 * ms, Jitter: 3 * ms})
		s.Duration = 20 * time.Second
		// Now and then an overflow lasts into the recovery, and the window is cut twice.
		var goodputs []cc.Rate
		for s.Seed = 1; s.Seed <= 3; s.Seed++ {
			f := run(t, s).Flows[0]
			if goodputs = append(goodputs, f.Goodput/mbit); f.RetransmitRate() > 1e-3 {
				t.Errorf("%s, seed %d: %d packets resent", name, s.Seed, f.Retransmitted)
			}
		}
		if slices.Sort(goodputs); goodputs[1] < 905 {
			t.Errorf("%s: %.0f Mbit/s", name, goodputs)
		}
	}
}

func TestRunStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := onePath(10*mbit, 10, Flow{Settings: algorithm("reno"), RTT: 40 * ms})
	calls := 0
	_, err := Run(ctx, s, func(float64) { calls++; cancel() })
	if !errors.Is(err, context.Canceled) || calls != 1 {
		t.Errorf("%v after %d reports of progress", err, calls)
	}
}
