package cc

import (
	"math"
	"time"
)

const (
	// bbrLossLimit is the share of a flight that a probe may lose.
	bbrLossLimit = 0.02
	// bbrBeta limits each cut to what CUBIC's would be.
	bbrBeta = 0.7
	// bbrHeadroom is the share of the ceiling left to other flows between probes.
	bbrHeadroom = 0.15
	// bbrStartupLosses is how many separate losses can end startup.
	bbrStartupLosses = 6
	// bbrWireLossGain smooths the wire's loss rate over a few rounds.
	bbrWireLossGain = 0.25

	unbounded Bytes = math.MaxInt64
)

// bbrBounds are the limits that congestion has taught.
type bbrBounds struct {
	// ceiling is the flight at which a probe lost too much: inflight_longterm.
	ceiling Bytes
	// rate and volume follow what is delivered while there is congestion, until
	// the next probe: bw_shortterm and inflight_shortterm.
	rate   Rate
	volume Bytes
}

func (d *bbrBounds) liftShortTerm() { d.rate, d.volume = Rate(math.Inf(1)), unbounded }

func (d *bbrBounds) withHeadroom(f *Flow) Bytes {
	if d.ceiling == unbounded {
		return unbounded
	}
	return max(d.ceiling-max(scale(d.ceiling, bbrHeadroom), f.MSS), f.bytes(bbrMinWindow))
}

// bbrSignal gathers one round trip's evidence of congestion. The first loss or
// mark restarts the round, so that a whole one follows it.
type bbrSignal struct {
	// deliveredBefore is Flow.Delivered at the start.
	deliveredBefore Bytes
	// The best samples: bw_latest and inflight_latest.
	rate   Rate
	volume Bytes

	leastRTT time.Duration
	// draining is set if the flow spent part of the round emptying its probe's
	// queue, which then says nothing about the cause of a loss.
	draining bool
	lost     Bytes
	// losses counts the instants at which data was declared lost. The sender
	// does not say which runs adjoin, and those of one hole come together.
	losses   int
	lastLoss Time
	marked   bool
	// overshot is set if startup has sent more than the path holds.
	overshot bool
}

func (s *bbrSignal) restart(f *Flow) { *s = bbrSignal{deliveredBefore: f.Delivered} }

func (s *bbrSignal) notice(f *Flow) {
	if s.lost == 0 && !s.marked {
		s.deliveredBefore, s.leastRTT = f.Delivered, 0
	}
}

// overshot holds startup at the measured rate for the round that confirms its
// end. The draft keeps its gain there, which nearly doubles what the queue drops.
func (b *bbr) overshot() bool { return b.phase == bbrStartup && b.signal.overshot }

// excusable is the share of a flight whose loss is put down to the wire. The
// draft excuses none, and so slows by a percent or more in every round trip of
// a fast path that loses one packet in 10,000. Loss that comes with a queue, or
// that the peer cannot report selectively, is never excused.
func (b *bbr) excusable(rtt time.Duration) float64 {
	if b.path.showsQueue(rtt) || !b.sack {
		return 0
	}
	return b.tolerance
}

func (b *bbr) lossLimit(rtt time.Duration) float64 {
	if !b.sack {
		return 0 // each hole takes a round trip to repair
	}
	return bbrLossLimit + b.excusable(rtt)
}

func (b *bbr) tooMuchLost(lost, flight Bytes, rtt time.Duration) bool {
	return lost > scale(flight, b.lossLimit(rtt))
}

func (b *bbr) OnLoss(l Loss) {
	b.openEpisode()
	s := &b.signal
	s.notice(&l.Flow)
	if s.lost == 0 || l.Now != s.lastLoss {
		s.losses++
	}
	s.lost, s.lastLoss = s.lost+l.Size, l.Now

	switch {
	case !b.tooMuchLost(l.LostSinceSend, l.InFlightAtSend, l.SmoothedRTT):
	case b.phase == bbrStartup:
		s.overshot = s.overshot || s.losses >= bbrStartupLosses || !b.sack
	case b.probe.answering:
		limited := l.AppLimited || b.pause.covers(l.PriorDelivered)
		b.failProbe(&l.Flow, flightAtLimit(&l, b.lossLimit(l.SmoothedRTT)), limited)
	}
	b.publish(&l.Flow)
}

// flightAtLimit returns the flight at the point within a lost run at which the
// share lost reached limit.
func flightAtLimit(l *Loss, limit float64) Bytes {
	flight, lost := float64(l.InFlightAtSend-l.Size), float64(l.LostSinceSend-l.Size)
	return Bytes(flight + (limit*flight-lost)/(1-limit))
}

// failProbe ends a probe that found flight to be too much.
func (b *bbr) failProbe(f *Flow, flight Bytes, appLimited bool) {
	b.probe.failed, b.probe.answering = true, false
	if !appLimited {
		b.bounds.ceiling = max(flight, scale(min(b.pipe(f), b.window), bbrBeta), f.bytes(bbrMinWindow))
	}
	if b.phase == bbrUp {
		b.undo.endedProbe = true
		b.enterDown(f)
	}
}

// onMark takes an ECN echo for loss beyond every limit. The draft leaves ECN
// open, but a flow that negotiates it must respond (RFC 3168, section 6.1.2).
func (b *bbr) onMark(f *Flow) {
	b.signal.notice(f)
	b.signal.marked, b.signal.overshot = true, b.phase == bbrStartup
	if b.probe.answering {
		b.failProbe(f, b.signal.volume, b.probe.appLimited)
	}
}

// weighSignal adds an ACK to the round's evidence, and acts if it ends the round.
func (b *bbr) weighSignal(a *Ack) {
	s := &b.signal
	s.rate, s.volume = max(s.rate, a.Sample.Rate), max(s.volume, a.Sample.Delivered)
	if a.RTT > 0 && (s.leastRTT == 0 || a.RTT < s.leastRTT) {
		s.leastRTT = a.RTT
	}
	s.draining = s.draining || b.phase == bbrDown
	if a.Sample.Delivered == 0 {
		return
	}
	b.probe.appLimited = a.Sample.AppLimited
	if a.Sample.PriorDelivered < s.deliveredBefore {
		return
	}
	if s.draining {
		s.leastRTT = b.path.minRTT
	}
	sent := a.Delivered - s.deliveredBefore + s.lost
	heavy := b.tooMuchLost(s.lost, sent, s.leastRTT)
	switch {
	case b.overshot() && (s.marked || heavy):
		b.filled, b.undo.endedStartup = true, true
		b.bounds.ceiling = max(b.pipe(&a.Flow), s.volume, a.bytes(bbrMinWindow))
	case b.phase.seeking():
	case s.marked || s.lost > scale(sent, b.excusable(s.leastRTT)):
		b.followDelivery()
	default:
		b.path.wireLoss += bbrWireLossGain * (float64(s.lost)/float64(max(sent, 1)) - b.path.wireLoss)
	}
	next := bbrSignal{deliveredBefore: a.Delivered, rate: a.Sample.Rate, volume: a.Sample.Delivered}
	if heavy {
		// The draft counts within one round, and a small window can lose most of
		// what it sends for ever without reaching that count.
		next.losses = s.losses
	}
	*s = next
}

// followDelivery lowers the short-term bounds to what a congested round delivered.
func (b *bbr) followDelivery() {
	b.path.wireLoss = 0
	d := &b.bounds
	if d.volume == unbounded {
		d.rate, d.volume = b.path.maxRate(), b.window
	}
	d.rate = max(b.signal.rate, d.rate*bbrBeta)
	d.volume = max(b.signal.volume, scale(d.volume, bbrBeta))
}

// bbrUndo is what to return to if the latest episode proves spurious.
type bbrUndo struct {
	// open lasts from an episode's first loss, which the sender reports before
	// the episode itself, to its end.
	open                     bool
	bounds                   bbrBounds
	endedStartup, endedProbe bool
}

func (b *bbr) openEpisode() {
	b.saveWindow()
	if !b.undo.open {
		b.undo = bbrUndo{open: true, bounds: b.bounds}
	}
}

func (b *bbr) OnCongestion(c Congestion) Reduction {
	b.openEpisode()
	switch c.Cause {
	case CauseTimeout:
		b.window = c.InFlight + c.MSS
	case CauseECN:
		b.onMark(&c.Flow)
	}
	b.publish(&c.Flow)
	return ReduceDirectly
}

func (b *bbr) OnRecovered(r Recovered) {
	if r.Marked > 0 && r.Cause != CauseECN {
		b.onMark(&r.Flow) // marks start no episode while one is repairing loss
	}
	b.undo.open = false
	b.restoreWindow(&r.Flow)
	b.publish(&r.Flow)
}

func (b *bbr) OnUndo(f Flow) {
	u := b.undo
	b.undo = bbrUndo{bounds: u.bounds}
	b.bounds = bbrBounds{
		ceiling: max(b.bounds.ceiling, u.bounds.ceiling),
		rate:    max(b.bounds.rate, u.bounds.rate),
		volume:  max(b.bounds.volume, u.bounds.volume),
	}
	b.signal.lost, b.signal.losses, b.signal.overshot = 0, 0, false
	if u.endedStartup || u.endedProbe {
		b.resumeSeeking(&f, u.endedStartup)
	}
	b.restoreWindow(&f)
	b.publish(&f)
}

// resumeSeeking goes back to the startup or the probe that a spurious loss ended.
// The draft restarts the plateau's count on every undo, so that steady
// reordering would keep startup from ever ending.
func (b *bbr) resumeSeeking(f *Flow, startup bool) {
	b.plateau, b.probe.failed = bbrPlateau{}, false
	b.filled = !startup
	switch {
	case b.phase == bbrProbeRTT:
	case startup:
		b.enter(bbrStartup)
	default:
		b.enterRefill(f)
	}
}
