package cc

import (
	"math"
	"testing"
	"time"
)

func TestHighSpeedParameters(t *testing.T) {
	linear := map[string]float64{"high_window": 380000, "high_decrease": 0.5}
	for _, c := range []struct {
		name    string
		params  map[string]float64
		w, a, b float64
	}{
		{"Reno below Low_Window", nil, 20, 1, 0.5},
		{"Reno at Low_Window", nil, 38, 1, 0.5},
		{"a is at least 1", nil, 39, 1, 0.4986},
		{"Table 9, 1 Gbit/s", nil, 8333, 26.4, 0.2196},
		{"Table 9, 10 Gbit/s", nil, 83333, 71.1, 0.1},
		{"where the formulas turn negative", nil, 700000, 390, 0.1},
		{"section 7, halving", map[string]float64{"high_decrease": 0.5}, 83000, 449, 0.5},
		{"equation 2", map[string]float64{"high_window": 50000, "high_p": 1e-6, "high_decrease": 0.2}, 50000, 555.6, 0.2},
		{"section 8, linear", linear, 3800, 3800 * 0.038 * 2 / 3, 0.5},
		{"another Low_Window", map[string]float64{"low_window": 100}, 100, 1, 0.5},
	} {
		a, b := aimd(lawOf(t, "hstcp", c.params), c.w, Flow{})
		wantNear(t, c.name+": a", a, c.a, 0.002)
		wantNear(t, c.name+": b", b, c.b, 0.002)
	}
}

// The last three rows of Table 12 lie beyond High_Window, where the table lets b
// fall below High_Decrease and the law does not. The formulas give them too.
func TestRawFormulasGiveTheEndOfTable12(t *testing.T) {
	r := lawOf(t, "hstcp", nil).(*highSpeed).response
	rows, last := []float64{38}, 1.0
	for w := 38.0; w < 100000; w++ {
		if a := r.increase(w, r.rawDecrease(w)); a > last+1 {
			rows, last = append(rows, w), a
		}
	}
	if len(rows) != 73 || [3]float64(rows[70:]) != [3]float64{84035, 89053, 94717} {
		t.Errorf("rows start at %v", rows)
	}
}

// Equal rates must grow equally fast and give up the same fraction.
func TestNormalizedFlowsBehaveAlike(t *testing.T) {
	const rate = 50e6
	wantA, wantB := aimd(lawOf(t, "hstcp", nil), rate*0.1/1500, Flow{})
	for _, f := range []Flow{
		{MSS: 1500, SmoothedRTT: 100 * time.Millisecond},
		{MSS: 1500, SmoothedRTT: 40 * time.Millisecond},
		{MSS: 536, SmoothedRTT: 250 * time.Millisecond},
		{MSS: 8948, SmoothedRTT: 300 * time.Millisecond},
	} {
		rtt, mss := f.SmoothedRTT.Seconds(), float64(f.MSS)
		a, b := aimd(lawOf(t, "nr-hstcp", nil), rate*rtt/mss, f)
		wantNear(t, "growth in bytes per second squared", a*mss/rtt/rtt, wantA*1500/0.1/0.1, 1e-6)
		wantNear(t, "decrease", b, wantB, 1e-6)
	}
}

func TestNormalizedLimits(t *testing.T) {
	// Section IV: at an RTT of 1 s the increase is cut to w up to about 5 segments.
	slow := Flow{MSS: 1500, SmoothedRTT: time.Second}
	for w, capped := range map[float64]bool{2: true, 5: true, 6: false} {
		if a, b := aimd(lawOf(t, "nr-hstcp", nil), w, slow); (math.Abs(a-w) < 1e-9) != capped || b != 0.5 {
			t.Errorf("at %v segments a = %v, b = %v", w, a, b)
		}
	}
	a, b := aimd(lawOf(t, "nr-hstcp", nil), 1000, Flow{MSS: 1500, SmoothedRTT: time.Millisecond})
	wantNear(t, "a on a short path", a, 1, 1e-9)
	wantNear(t, "b on a short path", b, 0.1, 1e-9)
}

func TestNormalizedReferenceIsAParameter(t *testing.T) {
	f := Flow{MSS: 9000, SmoothedRTT: 20 * time.Millisecond}
	a, b := aimd(lawOf(t, "nr-hstcp", map[string]float64{"reference_rtt": 0.02, "reference_mss": 9000}), 5000, f)
	wantA, wantB := aimd(lawOf(t, "hstcp", nil), 5000, f)
	wantNear(t, "a", a, wantA, 1e-9)
	wantNear(t, "b", b, wantB, 1e-9)
}
