package cc

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestRenoAddsOneAndHalves(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "reno"}, 100)
	f.fill(10, testRTT)
	f.wantSize("after ten rounds", 110)
	f.lose()
	f.wantSize("after a loss", 55)
	f.congest(CauseECN)
	f.wantSize("after a mark", 27.5)
}

func TestWindowHoldsDuringRecovery(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "stcp"}, 800)
	f.congest(CauseLoss)
	f.fill(3, testRTT)
	f.wantSize("in recovery", 700)
	if got := f.State().Phase; got != "recovery" {
		t.Errorf("phase %q", got)
	}
}

func TestTimeoutRestartsSlowStart(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "reno"}, 128)
	f.congest(CauseLoss)
	f.congest(CauseTimeout)
	f.wantSize("after the timeout", 1)
	wantNear(t, "threshold, cut once", f.sizeThreshold(), 64, 0)
	f.fill(6, testRTT)
	f.wantSize("six rounds on", 64)
	f.fill(1, testRTT)
	f.wantSize("in avoidance", 65)
}

// A flow whose episode is undone must go on as its twin that had none.
func TestUndoLeavesNoTrace(t *testing.T) {
	eachLaw(t, func(t *testing.T, s Settings) {
		for _, causes := range [][]Cause{{CauseLoss}, {CauseTimeout}, {CauseLoss, CauseTimeout}} {
			f, twin := startFlow(t, s, 1000), startFlow(t, s, 1000)
			for _, g := range []*testFlow{f, twin} {
				g.lose()
				g.fill(20, testRTT)
			}
			for _, cause := range causes {
				f.congest(cause)
			}
			f.undo()
			if f.State() != twin.State() {
				t.Errorf("after %v: %+v, want %+v", causes, f.State(), twin.State())
			}
			f.fill(40, testRTT)
			twin.fill(40, testRTT)
			wantNear(t, "later window", f.size(), twin.size(), 0.02)
		}
	})
}

func TestUndoResumesSlowStart(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "reno"}, 0)
	f.fill(3, testRTT)
	f.lose()
	f.undo()
	f.fill(1, testRTT)
	f.wantSize("a round after the undo", 160)
}

func TestUnusedWindowDoesNotGrow(t *testing.T) {
	eachLaw(t, func(t *testing.T, s Settings) {
		for _, s.CWV = range []CWV{CWVRFC7661, CWVDraft05, CWVOff} {
			f := startFlow(t, s, 0)
			f.trickle(1000, 50)
			if f.size() > 100 {
				t.Errorf("%s: slow start reached %.0f with 50 segments in flight", s.CWV, f.size())
			}
			f = startFlow(t, s, 1000)
			f.trickle(1000, 900)
			f.wantSize("with 900 in flight", 1000)
		}
	})
}

func TestWindowIsBounded(t *testing.T) {
	for _, start := range []float64{0, 1000} {
		f := startFlow(t, Settings{Algorithm: "stcp", SlowStart: SlowStartStandard}, start)
		f.fill(2000, testRTT)
		wantNear(t, "window", float64(f.State().Window), 1<<31, 1e-6)
	}
}

func TestPacingRate(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "reno"}, 0)
	if got := f.State().PacingRate; got != 0 {
		t.Errorf("the initial window is paced at %v", got)
	}
	f.fill(2, testRTT)
	wantNear(t, "rate in slow start", float64(f.State().PacingRate), 2*40*testMSS/0.1, 1e-3)
	f = startFlow(t, Settings{Algorithm: "reno"}, 100)
	wantNear(t, "rate in avoidance", float64(f.State().PacingRate), 1.2*100*testMSS/0.1, 1e-3)
}

type constantLaw float64

func (c constantLaw) Increase(float64, float64, Ack) float64 { return float64(c) }
func (c constantLaw) Decrease(float64, Congestion) float64   { return float64(c) }

func TestWildLawIsContained(t *testing.T) {
	for _, wild := range []float64{math.NaN(), math.Inf(1), -1, 0} {
		f := startFlow(t, Settings{Algorithm: "reno"}, 100)
		f.Controller.(*window).law = constantLaw(wild)
		f.fill(1, testRTT)
		f.wantSane()
		f.lose()
		f.wantSane()
	}
}

func (f *testFlow) wantSane() {
	f.t.Helper()
	s := f.State()
	rate := float64(s.PacingRate)
	if s.Window < testMSS || s.Window > maxWindow || s.DelayWindow < 0 || s.DelayWindow > s.Window ||
		!(rate >= 0) || math.IsInf(rate, 0) {
		f.t.Fatalf("state %+v", s)
	}
}

func TestAnyValidSettingsSurviveAnyEvents(t *testing.T) {
	eachLaw(t, func(t *testing.T, s Settings) {
		random := rand.New(rand.NewPCG(1, 2))
		for range 200 {
			f := startFlow(t, extremeSettings(s, random), float64(random.IntN(3)*5000))
			for range 60 {
				f.randomEvent(random)
				f.wantSane()
			}
		}
	})
}

func extremeSettings(s Settings, random *rand.Rand) Settings {
	algorithm, _ := Lookup(s.Algorithm)
	s.CWV = []CWV{CWVRFC7661, CWVDraft05, CWVOff}[random.IntN(3)]
	s.SlowStart = []SlowStart{SlowStartTapered, SlowStartHyStart, SlowStartLimited, SlowStartStandard}[random.IntN(4)]
	for {
		s.Params = map[string]float64{}
		for _, p := range algorithm.Params {
			s.Params[p.Name] = []float64{p.Min, p.Default, p.Max}[random.IntN(3)]
		}
		if s.Validate() == nil {
			return s
		}
	}
}

func (f *testFlow) randomEvent(random *rand.Rand) {
	span := time.Microsecond << random.IntN(24)
	switch random.IntN(8) {
	case 0:
		f.lose()
	case 1:
		f.congest(CauseTimeout)
	case 2:
		f.congest(CauseECN)
		f.undo()
	case 3:
		f.pause(span * 1000)
	case 4:
		f.trickle(15, 1)
	default:
		f.flow.MinRTT = min(f.flow.MinRTT, span)
		f.fill(3, span)
	}
}

func TestEventsAllocateNothing(t *testing.T) {
	eachLaw(t, func(t *testing.T, s Settings) {
		f := startFlow(t, s, 0)
		if n := testing.AllocsPerRun(20, func() {
			f.fill(12, testRTT)
			f.lose()
			f.pause(time.Hour)
			f.congest(CauseTimeout)
			f.undo()
		}); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

func BenchmarkAck(b *testing.B) {
	for _, name := range []string{"reno", "cubic", "hstcp", "nr-hstcp", "ctcp", "stcp"} {
		b.Run(name, func(b *testing.B) {
			f := startFlow(b, Settings{Algorithm: name}, 8000)
			a := Ack{Flow: f.flow, Acked: 2 * testMSS, RTT: testRTT, WindowLimited: true}
			for i := 0; b.Loop(); i++ {
				a.Now, a.RoundStart = a.Now.Add(testRTT/4000), i%4000 == 0
				f.OnAck(a)
			}
		})
	}
}
