package cc

// scalable is Scalable TCP (Kelly, "Scalable TCP: Improving Performance in
// Highspeed Wide Area Networks", 2003). Each delivered segment adds a to the
// window and congestion takes away the fraction b, so recovery takes the same
// number of round trips at any rate: 13.4 by default. At loss rate p the window
// peaks at a/(b·p). Up to the legacy window it is Reno.
type scalable struct {
	a, b, legacyWindow float64
}

func init() {
	mustRegister(Algorithm{
		Name:    "stcp",
		Aliases: []string{"scalable"},
		Summary: "Scalable TCP; holds its rate under random loss, and is hard on competing flows",
		Params: []Param{
			{Name: "a", Doc: "segments added per segment acknowledged", Default: 0.01, Min: 1e-4, Max: 0.5},
			{Name: "b", Doc: "fraction of the window given up on congestion", Default: 0.125, Min: 0.01, Max: 0.9},
			{Name: "lwnd", Doc: "window in segments up to which it is Reno", Default: 16, Min: 1, Max: 1e6},
		},
		NewLaw: func(v Values) Law { return &scalable{a: v["a"], b: v["b"], legacyWindow: v["lwnd"]} },
	})
}

func (s *scalable) Increase(window, acked float64, _ Ack) float64 {
	if window <= s.legacyWindow {
		return window + acked/window
	}
	return window + s.a*acked
}

func (s *scalable) Decrease(window float64, _ Congestion) float64 {
	if window <= s.legacyWindow {
		return window / 2
	}
	return window * (1 - s.b)
}
