package cc

// reno is standard TCP (RFC 5681): one more segment per round trip, and half
// the window after congestion. Its mean window is 1.22/√p at loss rate p.
type reno struct{}

func init() {
	mustRegister(Algorithm{
		Name:    "reno",
		Summary: "standard TCP (RFC 5681); too slow for long, fat paths, and the measure of fairness",
		NewLaw:  func(Values) Law { return reno{} },
	})
}

func (reno) Increase(window, acked float64, _ Ack) float64 { return window + acked/window }

func (reno) Decrease(window float64, _ Congestion) float64 { return window / 2 }
