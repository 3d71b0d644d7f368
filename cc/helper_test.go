package cc

import (
	"math"
	"testing"
	"time"
)

const (
	testMSS = 1500
	testRTT = 100 * time.Millisecond
)

// testFlow plays the sender's part, on a path that the test scripts.
type testFlow struct {
	Controller
	t    testing.TB
	flow Flow
}

// startFlow starts in congestion avoidance at window, or if that is zero, in slow start.
func startFlow(t testing.TB, s Settings, window float64) *testFlow {
	t.Helper()
	f := &testFlow{t: t, flow: Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}}
	var err error
	if f.Controller, err = New(s, Start{Flow: f.flow, Window: f.flow.bytes(window), SACK: true}); err != nil {
		t.Fatal(err)
	}
	return f
}

func (f *testFlow) size() float64 { return f.flow.segments(f.State().Window) }

func (f *testFlow) sizeThreshold() float64 { return f.flow.segments(f.State().Threshold) }

// deliver acknowledges segments in the course of one round trip of rtt.
func (f *testFlow) deliver(segments float64, rtt time.Duration, limited bool) {
	const acks = 20
	all := f.flow.bytes(segments)
	f.flow.SmoothedRTT, f.flow.InFlight, f.flow.Outstanding = rtt, all, all
	for i := range Bytes(acks) {
		acked := all*(i+1)/acks - all*i/acks
		f.flow.Now, f.flow.Delivered = f.flow.Now.Add(rtt/acks), f.flow.Delivered+acked
		f.OnAck(Ack{
			Flow: f.flow, Acked: acked, RTT: rtt, RoundStart: i == 0,
			WindowLimited: limited, MaxInFlight: all, Sample: RateSample{Rate: RateOf(all, rtt)},
		})
	}
}

// fill sends a full window for n round trips.
func (f *testFlow) fill(n int, rtt time.Duration) {
	for range n {
		f.deliver(f.size(), rtt, true)
	}
}

// trickle sends segments, less than the window, in each of n round trips.
func (f *testFlow) trickle(n int, segments float64) {
	for range n {
		f.deliver(segments, testRTT, false)
	}
}

// pause idles and then has the application supply data again.
func (f *testFlow) pause(d time.Duration) {
	f.flow.Now, f.flow.InFlight, f.flow.Outstanding = f.flow.Now.Add(d), 0, 0
	f.OnSend(Send{Flow: f.flow, Idle: d, RTO: 300 * time.Millisecond})
}

func (f *testFlow) congest(cause Cause) {
	repeated := f.flow.Recovering
	f.flow.Recovering = cause != CauseTimeout
	f.OnCongestion(Congestion{Flow: f.flow, Cause: cause, Repeated: repeated})
}

func (f *testFlow) recovered(r Recovered) {
	f.flow.Recovering = false
	r.Flow = f.flow
	f.OnRecovered(r)
}

// lose goes through an episode with one lost segment.
func (f *testFlow) lose() {
	f.congest(CauseLoss)
	f.recovered(Recovered{Retransmitted: testMSS, DeclaredLost: testMSS})
}

func (f *testFlow) undo() {
	f.flow.Recovering = false
	f.OnUndo(f.flow)
}

func (f *testFlow) wantSize(when string, want float64) {
	f.t.Helper()
	wantNear(f.t, "window "+when, f.size(), want, 0.002)
}

func wantNear(t testing.TB, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*math.Abs(want)) {
		t.Errorf("%s = %.6g, want %.6g", what, got, want)
	}
}

// lawOf returns a registered law with some parameters changed.
func lawOf(t testing.TB, name string, params map[string]float64) Law {
	t.Helper()
	algorithm, values, err := Settings{Algorithm: name, Params: params}.resolve()
	if err != nil {
		t.Fatal(err)
	}
	return algorithm.NewLaw(values)
}

// aimd returns the segments that a law adds per round trip at window w, and the fraction that it gives up.
func aimd(law Law, w float64, f Flow) (a, b float64) {
	return law.Increase(w, w, Ack{Flow: f}) - w, 1 - law.Decrease(w, Congestion{Flow: f})/w
}

// eachLaw runs test for every window-based algorithm.
func eachLaw(t *testing.T, test func(t *testing.T, s Settings)) {
	for _, a := range Algorithms() {
		if a.NewLaw != nil {
			t.Run(a.Name, func(t *testing.T) { test(t, Settings{Algorithm: a.Name}) })
		}
	}
}
