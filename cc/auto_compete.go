package cc

// This file keeps a flow that competes in a bloated queue from doing worse than it would
// direct. There a round trip can take a second, and bbr needs several for each probe,
// while its neighbours' CUBIC grows by the clock. So auto works out the window that
// CUBIC would have, and uses that if it is the larger.

// autoRival is CUBIC in auto's place. It is zero unless the flow competes.
type autoRival struct {
	law cubic
	// window is in segments.
	window float64
	state  State
	// bloated is set while the queue takes longer than the path itself. In a shorter one bbr
	// holds its own, and the better of two windows would be more than its share.
	bloated bool
}

// compete lifts the ceiling.
func (a *auto) compete(f *Flow) {
	if !a.competing() {
		a.rival = autoRival{law: cubic{c: cubicC, beta: cubicBeta}, window: max(f.segments(f.InFlight), minThreshold)}
	}
	a.rival.bloated = a.look.leastRTT > 2*a.baseRTT(f)
	a.ceiling, a.rising, a.queuedAt, a.hastened = 0, 0, f.Now, false
}

func (a *auto) competing() bool { return a.rival.window > 0 }

func (r *autoRival) onAck(a *Ack) {
	if r.window == 0 {
		return
	}
	// As in any window-based algorithm, only a window that is in use grows.
	if !a.Recovering && a.segments(a.MaxInFlight) >= r.window-minThreshold {
		r.window = min(r.law.Increase(r.window, a.segments(a.Acked), *a), a.segments(maxWindow))
	}
	r.publish(&a.Flow)
}

func (r *autoRival) publish(f *Flow) {
	r.state.Window = f.bytes(r.window)
	r.state.PacingRate = avoidanceGain * RateOf(r.state.Window, f.SmoothedRTT)
}

// OnCongestion cuts the rival's window too. After a timeout the flow starts afresh.
func (a *auto) OnCongestion(c Congestion) Reduction {
	switch r := &a.rival; {
	case c.Cause == CauseTimeout:
		*r = autoRival{}
	case a.competing():
		r.window = max(r.law.Decrease(r.window, c), minThreshold)
		r.publish(&c.Flow)
	}
	return a.bbr.OnCongestion(c)
}
