package cc

import (
	"math"
	"testing"
	"time"
)

func TestCubicFollowsItsCurve(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "cubic"}, 10000)
	f.lose()
	f.wantSize("after a loss", 7000)
	k := math.Cbrt(3000 / 0.4)
	for seconds := 5.0; seconds <= 40; seconds += 5 {
		f.fill(50, testRTT)
		d := seconds - k
		wantNear(t, "window", f.size(), 0.4*d*d*d+10000, 0.005)
	}
}

func TestCubicIsRenoFriendlyOnShortPaths(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "cubic"}, 100)
	f.lose()
	f.fill(40, time.Millisecond)
	f.wantSize("below the old window", 70+40*9.0/17)
	f.fill(20, time.Millisecond)
	before := f.size()
	f.fill(20, time.Millisecond)
	f.wantSize("above it", before+20)
}

func TestCubicFastConvergence(t *testing.T) {
	for on, plateau := range map[float64]float64{0: 7000, 1: 7000 * 0.85} {
		f := startFlow(t, Settings{Algorithm: "cubic", Params: map[string]float64{"fast_convergence": on}}, 10000)
		f.lose()
		f.lose()
		f.fill(int(10*math.Cbrt((plateau-4900)/0.4)), testRTT)
		f.wantSize("on the plateau", plateau)
	}
}

func TestCubicDoesNotCountPauses(t *testing.T) {
	f := startFlow(t, Settings{Algorithm: "cubic"}, 10000)
	f.lose()
	f.fill(50, testRTT)
	before := f.size()
	f.pause(time.Minute)
	f.trickle(600, 10)
	f.fill(2, testRTT)
	wantNear(t, "window", f.size(), before, 0.01)
}
