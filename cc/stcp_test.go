package cc

import "testing"

func TestScalableParameters(t *testing.T) {
	tuned := map[string]float64{"a": 0.02, "b": 0.25, "lwnd": 50}
	for _, c := range []struct {
		params  map[string]float64
		w, a, b float64
	}{
		{nil, 16, 1, 0.5},
		{nil, 17, 0.17, 0.125},
		{nil, 80000, 800, 0.125},
		{tuned, 50, 1, 0.5},
		{tuned, 1000, 20, 0.25},
	} {
		a, b := aimd(lawOf(t, "stcp", c.params), c.w, Flow{})
		wantNear(t, "increase", a, c.a, 1e-9)
		wantNear(t, "decrease", b, c.b, 1e-9)
	}
}
