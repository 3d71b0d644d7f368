package cc

import "math"

// cubic is CUBIC (RFC 9438), the default of Linux, Windows and macOS. After
// congestion the window follows C·(t−K)³ + Wmax in time: it rises quickly, levels
// off at the window that last met congestion, then probes faster and faster. It
// is never slower than Reno would be.
type cubic struct {
	noMemory
	c, beta         float64
	fastConvergence bool

	cubicState
	prior cubicState
}

// The constants of RFC 9438, sections 4.6 and 5.1.
const cubicBeta, cubicC = 0.7, 0.4

type cubicState struct {
	maxWindow   float64 // Wmax, or zero if no loss is there to steer by
	priorWindow float64 // the window before the last reduction

	// An epoch is one stretch of congestion avoidance.
	inEpoch    bool
	t, k       float64 // seconds
	lastAck    Time
	renoWindow float64 // West
}

func init() {
	mustRegister(Algorithm{
		Name:    "cubic",
		Summary: "CUBIC (RFC 9438); what most hosts run, and the yardstick",
		Params: []Param{
			{Name: "c", Doc: "scale of the cubic curve, in segments per second cubed", Default: cubicC, Min: 0.01, Max: 100},
			{Name: "beta", Doc: "fraction of the window kept on congestion", Default: cubicBeta, Min: 0.1, Max: 0.99},
			{Name: "fast_convergence", Doc: "1 to yield sooner to new flows, 0 not to", Default: 1, Min: 0, Max: 1},
		},
		Check: func(v Values) error {
			if on := v["fast_convergence"]; on != 0 && on != 1 {
				return paramError("fast_convergence", "fast_convergence must be 0 or 1, not %g", on)
			}
			return nil
		},
		NewLaw: func(v Values) Law {
			return &cubic{c: v["c"], beta: v["beta"], fastConvergence: v["fast_convergence"] == 1}
		},
	})
}

func (c *cubic) Increase(window, acked float64, a Ack) float64 {
	if !c.inEpoch {
		c.startEpoch(window, a.Now)
	}
	// Time in which the window was not in use does not count (section 4.2).
	c.t += min(a.Now.Sub(c.lastAck), a.roundTrip()).Seconds()
	c.lastAck = a.Now

	alpha := 1.0
	if c.renoWindow < c.priorWindow {
		alpha = 3 * (1 - c.beta) / (1 + c.beta)
	}
	c.renoWindow += alpha * acked / window
	if c.curve(c.t) < c.renoWindow {
		return max(window, c.renoWindow)
	}
	target := clamp(c.curve(c.t+a.SmoothedRTT.Seconds()), window, 1.5*window)
	return window + (target-window)*min(acked/window, 1)
}

func (c *cubic) startEpoch(window float64, now Time) {
	c.maxWindow = max(c.maxWindow, window)
	c.inEpoch, c.t, c.lastAck, c.renoWindow = true, 0, now, window
	c.k = math.Cbrt((c.maxWindow - window) / c.c)
}

func (c *cubic) curve(t float64) float64 {
	d := t - c.k
	return c.c*d*d*d + c.maxWindow
}

func (c *cubic) Decrease(window float64, _ Congestion) float64 {
	c.prior = c.cubicState
	peak := window
	if c.fastConvergence && window < c.maxWindow {
		peak = window * (1 + c.beta) / 2
	}
	c.cubicState = cubicState{maxWindow: peak, priorWindow: window}
	return window * c.beta
}

func (c *cubic) rescale(float64) { c.inEpoch = false }

func (c *cubic) disprove() { c.maxWindow = 0 }

// timeout makes the next epoch start level, with K = 0 (section 4.8).
func (c *cubic) timeout() { c.inEpoch, c.maxWindow = false, 0 }

func (c *cubic) undo() { c.cubicState = c.prior }
