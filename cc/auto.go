package cc

import "time"

const (
	// autoLossTolerance is twice the most random loss that auto is meant for.
	autoLossTolerance = 0.02
	// autoLuck over the root of a round's segments is twice the standard deviation
	// of the share that such loss takes from them.
	autoLuck = 0.2
	// autoKeep is the part of its best rate down to which a flow gives way. CUBIC's
	// sawtooth and its bursts waste up to a third of the rest, and it should have a quarter of the link.
	autoKeep = 0.6
	// A flow with autoOverShare times its fair share is the first to give way.
	autoOverShare = 1.25
	// autoPeakMemory is the time in which that best rate fades by a factor of e.
	autoPeakMemory = 5 * time.Minute
	// A look at the queue takes a quarter of a round trip, and at least autoShortestLook,
	// so that one sample in it escapes the hosts' jitter.
	autoShortestLook = 10 * time.Millisecond
	// autoStallMemory is the time in which the host's lateness fades by a factor of e.
	autoStallMemory = 500 * time.Millisecond
	// autoCalmRounds without a queue suggest that other traffic has left room.
	autoCalmRounds = 4
	// autoNoticeable is the part of a rate below which a flow has been slowed.
	autoNoticeable = 0.9
	// autoMaxChange is the most that a round trip adds to the rate, or takes off to drain a queue.
	autoMaxChange = 0.25
)

// auto is bbr that gives way to a queue. It has no paper behind it.
//
// bbr alone fills every kind of path, but it starves a loss-based neighbour: each
// of its probes overflows a short buffer, and it keeps whatever the neighbour gives
// up. So auto puts a ceiling on bbr's pacing rate. The ceiling rises gently while the
// RTT shows no queue, and follows the delivery rate down while it shows one. A
// neighbour can then grow without loss, and a flow that is alone loses nothing,
// since a link with a queue is busy.
//
// It stops giving way at autoKeep of its best rate. If the queue is still deep then, it
// lifts the ceiling, since there a loss-based flow holds its own against bbr. In a
// bloated one it sends at least what CUBIC would.
type auto struct {
	*bbr
	// ceiling is zero while there is none. drain is the part of it that is held
	// back for the moment, to empty a queue.
	ceiling Rate
	drain   float64
	// rising is for how long the ceiling has held the flow back without a queue.
	rising time.Duration
	// queuedAt is when a look last found one, and hastened is set if there has been a
	// probe since.
	queuedAt Time
	hastened bool
	// delivery is the mean delivery rate of the last few looks, and peak the best bandwidth.
	delivery, peak Rate
	// pressedAt is when a neighbour was last evident.
	pressedAt Time
	// fairShare is that of the latest look.
	fairShare Rate
	// stalls is for how long a busy host has lately held the flow up.
	stalls time.Duration
	began  Time
	buffer autoBuffer
	start  autoStart
	look   autoLook
	route  autoRoute
	trial  autoTrial
	rival  autoRival
	room   autoRoom

	neighbour autoNeighbour
}

// autoLook gathers ACKs for one decision.
type autoLook struct {
	began Time
	// delivered, lost and stalled are the Ack's totals at the start.
	delivered, lost Bytes
	stalled         time.Duration
	leastRTT        time.Duration
	bestRate        Rate
}

func init() {
	mustRegister(Algorithm{
		Name:    "auto",
		Summary: "the default; bbr that gives way when other traffic builds a queue",
		New:     func(_ Values, start Start) Controller { return newAuto(start) },
	})
}

func newAuto(start Start) *auto {
	a := &auto{bbr: newBBR(autoLossTolerance, start), began: start.Now, look: autoLook{began: start.Now, delivered: start.Delivered}}
	a.buffer.postponed = youth(start.SmoothedRTT)
	if start.Threshold > 0 && start.Window >= start.Threshold {
		a.queuedAt = start.Now // the path is known to be full, so the ceiling rises gently
	}
	return a
}

func (a *auto) OnAck(ack Ack) {
	a.watchForStep(&ack)
	if a.headroom = bbrHeadroom; a.ceiling > 0 {
		a.headroom = 0 // the ceiling leaves room when somebody wants it
		a.liftLongterm(&ack.Flow)
	}
	cwnd, longterm := a.cwnd, a.bounds.inflightLongterm
	a.bbr.OnAck(ack)
	a.heedBound(longterm)
	if a.state == bbrStartup {
		a.ceiling = 0 // an undo can bring Startup back
		if !a.startupOvershot() && !a.path.showsQueue(ack.SmoothedRTT) {
			a.pressOn(&ack, cwnd)
		}
		a.noteEagerness(&ack)
	}
	a.rival.onAck(&ack)
	a.beginTrial(ack.Now)
	a.watchQueue(&ack)
}

func (a *auto) OnLoss(l Loss) {
	a.heedCrowd(&l)
	a.room.noteLoss(l.Now)
	longterm := a.bounds.inflightLongterm
	a.bbr.OnLoss(l)
	a.heedBound(longterm)
	a.excuseEagerness(&l)
}

// liftLongterm keeps inflightLongterm from holding the flow below its rate. A burst
// can overflow a very short buffer before the path is full.
func (a *auto) liftLongterm(f *Flow) {
	d, rate := &a.bounds, a.bw()
	if d.inflightLongterm == unbounded {
		return
	}
	if a.state == bbrProbeBWUp && (a.roundsInState >= autoCalmRounds || a.queuedAt == 0) {
		rate = max(rate, a.ceiling) // the probe has found room, so the bound is out of date
	}
	d.inflightLongterm = max(d.inflightLongterm, a.path.bdpAt(rate, f)+a.path.aggregation.extraAcked)
}
