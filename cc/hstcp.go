package cc

import "math"

// highSpeed is HighSpeed TCP (RFC 3649). Above Low_Window a round trip adds a(w)
// segments and congestion takes away the fraction b(w). They are chosen so that
// the mean window, against the loss rate, is a straight line on a log-log plot
// from Reno's at Low_Window to High_Window at High_P: by default 0.12/p^0.835.
type highSpeed struct {
	response
	// a is a(at). It is worked out again when the window has moved half a segment.
	at, a float64
}

// The RFC's values. Reno's window is rfcLowWindow at the loss rate rfcLowP.
const (
	rfcLowWindow  = 38
	rfcLowP       = 1e-3
	rfcHighWindow = 83000
	rfcHighP      = 1e-7
)

var highSpeedParams = []Param{
	{Name: "low_window", Doc: "window in segments up to which it is Reno", Default: rfcLowWindow, Min: 2, Max: 1e5},
	{Name: "high_window", Doc: "mean window in segments at the loss rate high_p", Default: rfcHighWindow, Min: 10, Max: 1e8},
	{Name: "high_p", Doc: "loss rate at which the mean window is high_window", Default: rfcHighP, Min: 1e-12, Max: 1e-2},
	{Name: "high_decrease", Doc: "fraction of the window given up on congestion at high_window", Default: 0.1, Min: 0.01, Max: 0.5},
}

func init() {
	mustRegister(Algorithm{
		Name:    "hstcp",
		Aliases: []string{"highspeed"},
		Summary: "HighSpeed TCP (RFC 3649); grows faster and backs off less as the window gets large",
		Params:  highSpeedParams,
		Check:   checkResponse,
		NewLaw:  func(v Values) Law { return &highSpeed{response: newResponse(v)} },
	})
}

func (h *highSpeed) Increase(window, acked float64, _ Ack) float64 {
	if window <= h.lowWindow {
		return window + acked/window
	}
	if math.Abs(window-h.at) >= 0.5 {
		h.at, h.a = window, clamp(h.increase(window, h.decrease(window)), 1, window)
	}
	return window + h.a*(acked/window)
}

func (h *highSpeed) Decrease(window float64, _ Congestion) float64 {
	return window * (1 - h.decrease(window))
}

// response is the HighSpeed response function and what section 7 derives from it.
type response struct {
	lowWindow, highDecrease float64
	// The loss rate at which the mean window is w is lowP·(w/lowWindow)^-exponent.
	lowP, exponent float64
	// slope is the change of b(w) per unit of ln w.
	slope float64
}

func newResponse(v Values) response {
	low, high, highP := v["low_window"], v["high_window"], v["high_p"]
	r := response{lowWindow: low, highDecrease: v["high_decrease"], lowP: renoLossRate(low)}
	r.exponent = math.Log(r.lowP/highP) / math.Log(high/low)
	r.slope = (r.highDecrease - 0.5) / math.Log(high/low)
	if low == rfcLowWindow && high == rfcHighWindow && highP == rfcHighP {
		// For these the RFC rounds to p(w) = 1/(12.8 w^1.2), at most 2.3% less,
		// and its tables follow from that.
		r.exponent = 1.2
		r.lowP = 1 / (12.8 * math.Pow(low, r.exponent))
	}
	return r
}

// renoLossRate returns the loss rate at which Reno's mean window is w.
func renoLossRate(w float64) float64 { return rfcLowP * (rfcLowWindow / w) * (rfcLowWindow / w) }

func checkResponse(v Values) error {
	low, high, highP := v["low_window"], v["high_window"], v["high_p"]
	switch {
	case high <= low:
		return paramError("high_window", "high_window (%g) must exceed low_window (%g)", high, low)
	case highP >= renoLossRate(low):
		return paramError("high_p", "high_p (%g) must be below %.3g, the loss rate at low_window", highP, renoLossRate(low))
	case highP < renoLossRate(high):
		return paramError("high_p", "high_p (%g) must be at least %.3g, at which Reno itself reaches high_window", highP, renoLossRate(high))
	}
	return nil
}

// rawDecrease is the RFC's formula for b(w), which leaves its range outside
// Low_Window to High_Window and by default turns negative at 567,416 segments.
func (r *response) rawDecrease(w float64) float64 { return 0.5 + r.slope*math.Log(w/r.lowWindow) }

// decrease is b(w).
func (r *response) decrease(w float64) float64 { return clamp(r.rawDecrease(w), r.highDecrease, 0.5) }

// increase is a(w): the growth that, with the decrease b, gives the response function.
func (r *response) increase(w, b float64) float64 {
	p := r.lowP * math.Pow(w/r.lowWindow, -r.exponent)
	return w * w * p * 2 * b / (2 - b)
}
