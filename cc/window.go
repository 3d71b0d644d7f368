package cc

import (
	"math"
	"time"
)

// Windows, in segments.
const (
	initialWindow = 10 // RFC 6928
	minThreshold  = 2  // RFC 5681, equation 4
	lossWindow    = 1  // RFC 5681, section 3.1
)

// maxWindow keeps arithmetic safe. It is twice what a receiver can advertise
// (RFC 7323), so it never limits a flow.
const maxWindow Bytes = 1 << 31

// Pacing runs ahead of window/RTT so that the window, not the pacer, is what
// limits the flow. The gains are Linux's.
const (
	avoidanceGain = 1.2
	doublingGain  = 2.0
)

// windowParams are common to all algorithms with a Law.
var windowParams = []Param{
	{Name: "nvp", Doc: "seconds for which new-CWV keeps an unused window before halving it", Default: 300, Min: 1, Max: 3600},
	{Name: "initial_ssthresh", Doc: "window in segments at which the first slow start ends at the latest; 0 for no limit", Default: 0, Min: 0, Max: 1e6},
	{Name: "max_ssthresh", Doc: "window in segments above which the limited slow start grows linearly", Default: 100, Min: 2, Max: 1e6},
}

// window makes a Controller of a Law: it adds RFC 5681's phases, a slow start,
// pacing, undo and window validation.
type window struct {
	law       Law
	memory    memory
	slowStart slowStarter
	cwv       validator

	size, threshold float64 // segments
	growth          float64 // in slow start, segments added per segment delivered
	episode         episode
	state           State
}

// episode is what must be remembered from a congestion signal until its end or undoing.
type episode struct {
	priorSize, priorThreshold float64
	// used is what an unvalidated flow had really been sending, or else zero.
	used Bytes
	// endsSlowStart is set if the signal came while a validated window was in slow start.
	endsSlowStart bool
}

func newWindow(law Law, s Settings, v Values, start Start) *window {
	w := &window{
		law:       law,
		memory:    noMemory{},
		slowStart: newSlowStarter(s.SlowStart, v),
		cwv:       newValidator(s.CWV, time.Duration(v["nvp"]*float64(time.Second)), start),
		size:      initialWindow,
		threshold: math.Inf(1),
		growth:    1,
	}
	if m, ok := law.(memory); ok {
		w.memory = m
	}
	if start.MinRTT > 0 {
		w.memory.sample(start.MinRTT)
	}
	if limit := v["initial_ssthresh"]; limit > 0 {
		w.threshold = max(limit, minThreshold)
	}
	if start.Window > 0 {
		w.size = clamp(start.segments(start.Window), minThreshold, start.segments(maxWindow))
		if start.Threshold < maxWindow {
			w.threshold = max(w.size, start.segments(start.Threshold))
		}
	}
	w.episode = episode{priorSize: w.size, priorThreshold: w.threshold}
	w.publish(&start.Flow)
	return w
}

func (f *Flow) segments(n Bytes) float64 { return float64(n) / float64(f.MSS) }

func (f *Flow) bytes(segments float64) Bytes { return Bytes(segments * float64(f.MSS)) }

func (w *window) inSlowStart() bool { return w.size < w.threshold }

// OnSend shrinks a window that has gone unused for too long.
func (w *window) OnSend(s Send) {
	if w.cwv.mode == CWVOff && s.Idle > s.RTO {
		w.shrink(initialWindow) // RFC 5681, section 4.1
	}
	if !s.Recovering {
		w.expire(s.Now)
	}
	w.publish(&s.Flow)
}

// expire halves the window for each non-validated period that has passed.
func (w *window) expire(now Time) {
	for n := w.cwv.periodsEnded(now); n > 0 && w.size > initialWindow; n-- {
		w.threshold = max(w.threshold, w.size*3/4)
		w.shrink(max(w.size/2, initialWindow))
	}
}

// shrink lowers the window for a reason that is not the law's.
func (w *window) shrink(size float64) {
	if size < w.size {
		w.resize(size)
		w.restartSlowStart()
	}
}

func (w *window) resize(size float64) {
	w.memory.rescale(size / w.size)
	w.size = size
}

func (w *window) restartSlowStart() {
	w.slowStart.restart()
	w.growth = 1
}

func (w *window) OnAck(a Ack) {
	if a.Recovering {
		if w.episode.endsSlowStart && w.slowStart.measure(a) {
			w.settle(&a.Flow)
		}
	} else {
		if a.RTT > 0 {
			w.memory.sample(a.RTT)
		}
		w.expire(a.Now)
		w.cwv.deliver(&a.Flow, a.Acked, w.state.Window)
		w.grow(&a)
	}
	w.publish(&a.Flow)
}

// grow opens the window only as far as the flow uses it, so that it stays
// bounded when the application, the receiver or a rate cap sets the pace.
func (w *window) grow(a *Ack) {
	acked, limit := a.segments(a.Acked), a.segments(maxWindow)
	if !w.inSlowStart() {
		if a.WindowLimited {
			w.size = clamp(w.law.Increase(w.size, acked, *a), minThreshold, limit)
			// A law that gives back some of the window must not fall into slow start.
			w.threshold = min(w.threshold, w.size)
		}
		return
	}
	w.slowStart.measure(*a)
	if !a.WindowLimited {
		// A paced flow may never quite fill a window that is doubling.
		limit = min(limit, 2*a.segments(a.MaxInFlight))
		if w.size >= limit || !w.cwv.validated(a.Now) {
			return
		}
	}
	var exit float64
	if w.growth, exit = w.slowStart.step(w.size, *a); exit > 0 {
		w.leaveSlowStart(exit)
		return
	}
	w.size = min(w.size+w.growth*acked, w.threshold, limit)
}

func (w *window) leaveSlowStart(size float64) {
	w.resize(max(size, minThreshold))
	w.threshold = w.size
}

func (w *window) OnLoss(Loss) {}

func (w *window) OnCongestion(c Congestion) Reduction {
	if !c.Repeated {
		w.reduce(c)
	}
	if c.Cause == CauseTimeout {
		w.size = lossWindow
		w.episode.used, w.episode.endsSlowStart = 0, false
		w.memory.timeout()
		w.restartSlowStart()
	}
	w.cwv.forget(&c.Flow)
	w.publish(&c.Flow)
	return ReduceProportionally
}

func (w *window) reduce(c Congestion) {
	w.episode = episode{priorSize: w.size, priorThreshold: w.threshold}
	w.slowStart.save()
	wasSlowStart := w.slowStart.answersFor(w.inSlowStart(), c)
	w.threshold = max(minThreshold, clamp(w.law.Decrease(w.size, c), 0, w.size))
	w.size = min(w.size, w.threshold)
	switch {
	case !w.cwv.validated(c.Now):
		w.episode.used = w.cwv.used(&c.Flow)
		kept := 0.5
		if c.Cause == CauseTimeout {
			// New-CWV leaves a timeout to RFC 5681: the usual decrease, of the flight.
			kept = w.threshold / w.episode.priorSize
		}
		w.fallBack(kept*c.segments(w.episode.used), &c.Flow)
	case wasSlowStart && c.Cause != CauseTimeout:
		w.episode.endsSlowStart = true
		w.settle(&c.Flow)
	}
}

// fallBack answers congestion on an unvalidated window. The threshold comes
// down too, or slow start would go straight back to the window that has just
// proved too large.
//
// A flight within the initial window proves nothing about a larger one, so there
// the threshold stays the law's. One lost keep-alive then costs a slow start,
// not minutes of congestion avoidance from a single segment.
func (w *window) fallBack(size float64, f *Flow) {
	w.shrink(max(size, minThreshold))
	if f.segments(w.episode.used) > initialWindow {
		w.threshold = w.size
		w.memory.disprove()
	}
}

// settle lets a slow start that measured the path overrule the law, whose
// decrease is meant for a window that was only just too large.
func (w *window) settle(f *Flow) {
	if size := w.slowStart.afterCongestion(w.episode.priorSize, *f); size > 0 {
		w.leaveSlowStart(size)
	}
}

func (w *window) OnRecovered(r Recovered) {
	switch {
	case w.episode.used > 0:
		size := r.segments(w.episode.used-w.cwv.harm(r)) / 2
		w.fallBack(size, &r.Flow)
		w.shrink(max(size, lossWindow)) // below the least threshold, if need be
	case w.episode.endsSlowStart:
		w.settle(&r.Flow)
		if r.Marked == 0 && w.slowStart.goOn(r.segments(r.DeclaredLost)) {
			w.threshold = w.episode.priorThreshold
		}
	}
	w.endEpisode(&r.Flow)
}

func (w *window) OnUndo(f Flow) {
	w.size, w.threshold = max(w.size, w.episode.priorSize), w.episode.priorThreshold
	w.memory.undo()
	w.slowStart.undo()
	w.endEpisode(&f)
}

func (w *window) endEpisode(f *Flow) {
	w.episode.used, w.episode.endsSlowStart = 0, false
	w.cwv.forget(f)
	w.publish(f)
}

func (w *window) State() State { return w.state }

func (w *window) publish(f *Flow) {
	s := &w.state
	s.Window = f.bytes(w.size)
	s.DelayWindow = f.bytes(w.memory.delayWindow())
	s.Unvalidated = !f.Recovering && !w.cwv.validated(f.Now)
	s.Threshold = 0
	if !math.IsInf(w.threshold, 1) {
		s.Threshold = f.bytes(w.threshold)
	}

	switch {
	case f.Recovering:
		s.Phase = "recovery"
	case w.inSlowStart():
		s.Phase = "slow-start"
	default:
		s.Phase = "avoidance"
	}
	s.PacingRate = w.pacingRate(f)
}

func (w *window) pacingRate(f *Flow) Rate {
	gain := avoidanceGain
	switch rtt := w.slowStart.handoverRTT(f.Now, f.MinRTT); {
	case w.size <= initialWindow || f.SmoothedRTT <= 0:
		return 0 // any path takes an initial window at once, and pacing one delays short replies
	case w.inSlowStart():
		if !f.Recovering {
			gain += (doublingGain - avoidanceGain) * w.growth
		}
	case rtt > 0:
		// Slow start sends in trains. A gain would keep their gaps, and overflow a short
		// queue between them. And the smoothed RTT still has slow start's queue in it.
		return RateOf(w.state.Window, rtt)
	}
	return Rate(gain * float64(w.state.Window) * float64(time.Second) / float64(f.SmoothedRTT))
}
