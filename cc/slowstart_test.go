package cc

import (
	"math"
	"testing"
	"time"
)

func slowStartFlow(t *testing.T, kind SlowStart) *testFlow {
	return startFlow(t, Settings{Algorithm: "reno", SlowStart: kind}, 0)
}

func (f *testFlow) wantPhase(when, want string) {
	f.t.Helper()
	if got := f.State().Phase; got != want {
		f.t.Errorf("%s: phase %q at %.0f segments, want %q", when, got, f.size(), want)
	}
}

func TestLimitedSlowStartNeverStalls(t *testing.T) {
	f := slowStartFlow(t, SlowStartLimited)
	f.fill(3, testRTT)
	f.wantSize("below max_ssthresh", 80)
	f.fill(1, testRTT)
	for f.size() < 100000 {
		before := f.size()
		f.fill(1, testRTT)
		if grew := f.size() - before; grew < 40 || grew > 100 {
			t.Fatalf("grew by %.1f from %.0f", grew, before)
		}
	}
}

func TestHyStartLeavesAfterFiveConservativeRounds(t *testing.T) {
	f := slowStartFlow(t, SlowStartHyStart)
	f.fill(4, testRTT)
	f.fill(1, 112*time.Millisecond)
	f.wantSize("after a rise of less than an eighth", 320)
	f.fill(1, 127*time.Millisecond)
	before := f.size()
	f.fill(4, 127*time.Millisecond)
	f.wantSize("after four rounds of CSS", before*1.25*1.25*1.25*1.25)
	f.wantPhase("in the fifth round", "slow-start")
	f.fill(1, 127*time.Millisecond)
	f.wantPhase("after it", "avoidance")
}

func TestHyStartResumesWhenTheRTTFalls(t *testing.T) {
	f := slowStartFlow(t, SlowStartHyStart)
	f.fill(4, testRTT)
	f.fill(2, 120*time.Millisecond)
	f.fill(1, testRTT)
	before := f.size()
	f.fill(5, testRTT)
	f.wantSize("five rounds on", before*32)
}

func TestTaperedGrowth(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(8, testRTT)
	f.wantSize("while small", 2560)
	for f.size() < 100000 {
		before := f.size()
		f.fill(1, testRTT)
		if grew := f.size() - before; grew < max(2000, before/3.01) || grew > max(3000, before/2.99) {
			t.Fatalf("grew by %.0f from %.0f", grew, before)
		}
	}
}

func TestTaperedDoublesFurtherOnALongPath(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(12, 3*testRTT)
	f.wantSize("after twelve rounds", 40960)
}

func TestTaperedEndsWhenThePathIsFull(t *testing.T) {
	const bdp = 8000
	f := slowStartFlow(t, "")
	for range 25 {
		f.fill(1, time.Duration(float64(testRTT)*max(1, f.size()/bdp)))
	}
	f.wantPhase("behind its own queue", "avoidance")
	wantNear(t, "window, with 4 ms of queue", f.size(), bdp*1.04, 0.005)
}

func TestTaperedAnswersForItsLastFlight(t *testing.T) {
	const bdp = 8000
	for roundsLater, want := range map[int]float64{0: bdp, 2: bdp * 1.04 / 2} {
		f := slowStartFlow(t, "")
		for f.State().Phase == "slow-start" {
			f.fill(1, time.Duration(float64(testRTT)*max(1, f.size()/bdp)))
		}
		f.fill(roundsLater, testRTT)
		f.lose()
		wantNear(t, "window after the loss", f.size(), want, 0.005)
	}
}

func TestTaperedOutlastsOthersDelay(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(2, testRTT)
	f.fill(20, 130*time.Millisecond)
	f.wantPhase("behind a queue that does not grow with the window", "slow-start")
	if f.size() < 5000 {
		t.Errorf("window %.0f", f.size())
	}
}

func TestTaperedKeepsWhatThePathCarried(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(6, testRTT)
	f.congest(CauseLoss)
	f.wantSize("at the loss", 320)
	f.deliver(400, testRTT, true)
	f.wantSize("while the losses are repaired", 400)
	f.recovered(Recovered{DeclaredLost: 240 * testMSS})
	f.wantSize("after 400 of 640 got through", 400)
	f.lose()
	f.wantSize("after a loss of what recovery sent first", 350)
	f.wantPhase("after that", "avoidance")
	f.lose()
	f.wantSize("after the next loss", 175)
}

func TestTaperedLeavesOtherCongestionToTheLaw(t *testing.T) {
	for name, c := range map[string]struct {
		rounds int
		pause  time.Duration
		cause  Cause
	}{"a later loss": {taperHandover, 0, CauseLoss}, "a loss after a pause": {1, time.Minute, CauseLoss}, "a mark": {1, 0, CauseECN}} {
		f := slowStartFlow(t, "")
		f.fill(6, testRTT)
		f.congest(CauseLoss)
		f.recovered(Recovered{DeclaredLost: 240 * testMSS})
		f.pause(c.pause)
		f.fill(c.rounds, testRTT)
		before := f.size()
		f.congest(c.cause)
		f.wantSize("after "+name, before/2)
	}
}

func TestTaperedTakesNoBunchOfAcksForAFasterLink(t *testing.T) {
	for hold := time.Duration(0); hold <= 60*time.Millisecond; hold += 10 * time.Millisecond {
		f := slowStartFlow(t, "")
		f.fill(8, testRTT)
		f.congest(CauseLoss)
		// The link carries 1280 segments a round trip as before, and the ACKs stop for a while.
		began := f.flow.Now
		for due := time.Millisecond; due < 2*testRTT; due += time.Millisecond {
			at := due
			if due > 30*time.Millisecond {
				at = max(due, 30*time.Millisecond+hold)
			}
			acked := f.flow.bytes(12.8)
			f.flow.Now, f.flow.Delivered = began.Add(at), f.flow.Delivered+acked
			f.OnAck(Ack{Flow: f.flow, Acked: acked, RTT: testRTT + at - due})
		}
		f.wantSize("after a hold of "+hold.String(), 1280)
	}
}

func TestTaperedMeasuresTheLinkWithinATrain(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(8, testRTT)
	// The ACKs of 1280 segments come in 60 ms of a round trip, where the round's mean is as before.
	for range 20 {
		acked := f.flow.bytes(64)
		f.flow.Now, f.flow.Delivered = f.flow.Now.Add(3*time.Millisecond), f.flow.Delivered+acked
		f.OnAck(Ack{Flow: f.flow, Acked: acked, RTT: testRTT, WindowLimited: true})
	}
	f.congest(CauseLoss)
	// A span has nine ACKs, and is taken to be 4 ms longer.
	f.wantSize("at the loss", 9*64*100.0/31)
}

func TestTaperedHandsOverAtTheMeasuredRate(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(6, testRTT)
	f.flow.SmoothedRTT, f.flow.MinRTT = 2*testRTT, testRTT
	f.congest(CauseLoss)
	f.recovered(Recovered{DeclaredLost: 240 * testMSS})
	pace := func() float64 { return float64(f.State().PacingRate / RateOf(f.State().Window, testRTT)) }
	wantNear(t, "windows per round trip", pace(), 1, 0.002)
	f.fill(2*taperHandover, testRTT)
	wantNear(t, "windows per round trip afterwards", pace(), avoidanceGain, 0.002)
}

func TestTaperedTakesNoWaitForTheNextSegmentForAQueue(t *testing.T) {
	const rtt = 500 * time.Millisecond
	f := slowStartFlow(t, "")
	f.fill(1, rtt)
	f.fill(2, rtt+10*time.Millisecond)
	f.wantSize("after three rounds", 80)
}

func TestTaperedOutlivesTwoStrayLossesButNoMark(t *testing.T) {
	f := slowStartFlow(t, "")
	for _, want := range []string{"slow-start", "slow-start", "avoidance"} {
		f.fill(3, testRTT)
		before := f.size()
		f.lose()
		f.wantPhase("after a lone loss", want)
		if f.size() > before*7/8 {
			t.Errorf("the window fell only from %.0f to %.0f", before, f.size())
		}
	}
	f = slowStartFlow(t, "")
	f.fill(3, testRTT)
	f.congest(CauseECN)
	f.recovered(Recovered{Marked: testMSS})
	f.wantPhase("after a mark", "avoidance")
}

func TestTaperedRemembersThePathAcrossAnUndoneTimeout(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(6, testRTT)
	f.congest(CauseTimeout)
	f.undo()
	f.congest(CauseLoss)
	f.wantSize("at the loss", 320)
}

func TestTaperedDistrustsARateThatAStallSpoiled(t *testing.T) {
	f := slowStartFlow(t, "")
	f.fill(6, time.Minute)
	f.Controller.(*window).slowStart.(*taperedStart).baseRTT = testRTT
	f.congest(CauseLoss)
	f.wantSize("at the loss", 160)
}

func TestInitialThreshold(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "reno", Params: map[string]float64{"initial_ssthresh": 80}}, 0)
	f.fill(5, testRTT)
	f.wantSize("two rounds past the threshold", 82)
}

func TestInheritedWindowSlowStartsUpToItsThreshold(t *testing.T) {
	for threshold, want := range map[Bytes]float64{0: 103, 200 * testMSS: 202, math.MaxInt64: 800} {
		f := slowStartFlow(t, "")
		f.Controller, _ = New(Settings{Algorithm: "reno"}, Start{Flow: f.flow, Window: 100 * testMSS, Threshold: threshold})
		f.fill(3, testRTT)
		f.wantSize("after three rounds", want)
	}
}
