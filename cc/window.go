package cc

import "math"

// Law is the congestion-avoidance rule of a window-based algorithm. Windows are
// in segments of Flow.MSS and keep their fractions.
type Law interface {
	// Increase returns the window after acked more segments were delivered. It
	// is called only in congestion avoidance, while the window is in use.
	Increase(window, acked float64, f Flow) float64
	// Decrease returns the slow-start threshold after a congestion signal.
	Decrease(window float64, c Congestion) float64
}

var windowParams = []Param{
	{Name: "nvp", Doc: "seconds for which new-CWV keeps an unused window before halving it", Default: 300, Min: 1, Max: 3600},
	{Name: "max_ssthresh", Doc: "window in segments above which limited slow start grows linearly", Default: 100, Min: 2, Max: 1e6},
}

type window struct {
	law                       Law
	size, threshold           float64
	priorSize, priorThreshold float64
	flow                      Flow
}

func newWindow(law Law, _ Settings, _ Values, start Start) *window {
	w := &window{law: law, size: 10, threshold: math.Inf(1), flow: start.Flow}
	if start.Window > 0 {
		w.size = max(2, float64(start.Window)/float64(start.MSS))
		w.threshold = w.size
	}
	return w
}

func (w *window) OnSend(Send)           {}
func (w *window) OnLoss(Loss)           {}
func (w *window) OnRecovered(Recovered) {}

func (w *window) OnAck(a Ack) {
	w.flow = a.Flow
	if a.Recovering || !a.WindowLimited {
		return
	}
	acked := float64(a.Acked) / float64(a.MSS)
	if w.size < w.threshold {
		w.size = min(w.size+acked, w.threshold)
		return
	}
	w.size = w.law.Increase(w.size, acked, a.Flow)
}

func (w *window) OnCongestion(c Congestion) Reduction {
	if !c.Repeated {
		w.priorSize, w.priorThreshold = w.size, w.threshold
		w.threshold = max(2, w.law.Decrease(w.size, c))
	}
	w.size = w.threshold
	if c.Cause == CauseTimeout {
		w.size = 1
	}
	return ReduceProportionally
}

func (w *window) OnUndo(Flow) {
	w.size, w.threshold = max(w.size, w.priorSize), max(w.threshold, w.priorThreshold)
}

func (w *window) State() State {
	s := State{Window: Bytes(w.size) * w.flow.MSS, Phase: "avoidance"}
	gain := Rate(1.2)
	if w.size < w.threshold {
		s.Phase, gain = "slow-start", 2
	}
	s.PacingRate = gain * RateOf(s.Window, w.flow.SmoothedRTT)
	return s
}
