package cc

import (
	"math"
	"time"
)

const (
	// autoLossTolerance is twice the most random loss that auto is meant for.
	autoLossTolerance = 0.02
	// autoLuck over the root of a round's segments is twice the standard deviation
	// of the share that such loss takes from them.
	autoLuck = 0.2
	// autoKeep is the part of its best rate down to which a flow gives way. The
	// third that it leaves is a quarter after CUBIC's sawtooth.
	autoKeep = 2.0 / 3
	// autoPeakMemory is the time in which that best rate fades by a factor of e.
	autoPeakMemory = 5 * time.Minute
	// A look at the queue takes a quarter of a round trip, and at least autoShortestLook,
	// so that one sample in it escapes the hosts' jitter.
	autoShortestLook = 10 * time.Millisecond
	// autoCalmRounds without a queue suggest that other traffic has left room.
	autoCalmRounds = 4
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
// It stops giving way at autoKeep of its best rate, and behind a deep queue, where
// a loss-based flow holds its own against bbr.
type auto struct {
	*bbr
	// ceiling is zero while there is none. drain is the part of it that is held
	// back for the moment, to empty a queue.
	ceiling Rate
	drain   float64
	// rising is for how long the ceiling has held the flow back without a queue.
	rising time.Duration
	// queuedAt is when a look last found one, and hastened is set if a probe has been
	// brought forward since.
	queuedAt Time
	hastened bool
	// delivery is the mean delivery rate of the last few looks, and peak the best bandwidth.
	delivery, peak Rate
	look           autoLook
}

// autoLook gathers ACKs for one decision.
type autoLook struct {
	began Time
	// delivered is Flow.Delivered at the start.
	delivered Bytes
	leastRTT  time.Duration
	bestRate  Rate
}

func init() {
	mustRegister(Algorithm{
		Name:    "auto",
		Summary: "the default; bbr that gives way when other traffic builds a queue",
		New:     func(_ Values, start Start) Controller { return newAuto(start) },
	})
}

func newAuto(start Start) *auto {
	a := &auto{bbr: newBBR(autoLossTolerance, start), look: autoLook{began: start.Now, delivered: start.Delivered}}
	a.headroom = 0 // the ceiling leaves room when somebody wants it
	return a
}

func (a *auto) OnAck(ack Ack) {
	if d := &a.bounds; d.inflightLongterm != unbounded {
		// A burst can overflow a very short buffer before the path is full.
		d.inflightLongterm = max(d.inflightLongterm, a.bdp(&ack.Flow)+a.path.aggregation.extraAcked)
	}
	a.bbr.OnAck(ack)

	l := &a.look
	if l.bestRate = max(l.bestRate, ack.Sample.Rate); ack.RTT > 0 {
		l.leastRTT = leastRTT(l.leastRTT, ack.RTT)
	}
	span := ack.Now.Sub(l.began)
	if span < max(a.path.minRTT/4, autoShortestLook) || l.leastRTT == 0 || l.bestRate == 0 {
		return
	}
	a.delivery += (RateOf(ack.Delivered-l.delivered, span) - a.delivery) / 4
	a.peak = max(a.peak*Rate(1-min(span.Seconds()/autoPeakMemory.Seconds(), 1)), a.path.maxBW())
	a.lossTolerance = autoLossTolerance + autoLuck/math.Sqrt(max(ack.segments(a.bdp(&ack.Flow)), initialWindow))
	if a.drain = 0; a.isSteady(&ack.Sample) {
		a.moveCeiling(&ack, min(span, a.path.minRTT))
	}
	*l = autoLook{began: ack.Now, delivered: ack.Delivered}
}

// isSteady reports whether a sample is of a flow that sends what the path will take.
func (a *auto) isSteady(s *RateSample) bool {
	return a.state.isProbeBW() && !s.AppLimited && !a.probeRTT.heldBack(s.PriorDelivered)
}

// moveCeiling acts on a look that took span.
func (a *auto) moveCeiling(ack *Ack, span time.Duration) {
	// An empty path delays a burst by its own length, and the hosts add to that.
	slack := a.bw().TimeFor(SendQuantum(a.bw(), ack.MSS)) + time.Millisecond + a.path.minRTT/512
	// Flow.MinRTT outlasts bbr's own, which comes to include a standing queue.
	deep := ack.MinRTT + ack.MinRTT/8 + 2*time.Millisecond
	switch queue := a.look.leastRTT - a.path.minRTT; {
	case a.look.leastRTT > deep:
		a.ceiling, a.rising, a.queuedAt, a.hastened = 0, 0, ack.Now, false
	case a.ceiling == 0:
		a.ceiling = a.bw()
	case queue > slack:
		a.queuedAt, a.hastened = ack.Now, false
		a.giveWay(&ack.Flow, queue-slack/2)
	default:
		a.rise(&ack.Sample, span, slack)
		a.hastenProbe(ack.Now)
	}
}

// giveWay lowers the ceiling towards what gets through, and sends less than that
// for long enough to take excess off the queue.
func (a *auto) giveWay(f *Flow, excess time.Duration) {
	withLoss := Rate(1 / (1 - a.path.randomLoss))
	share := min(max(a.look.bestRate, a.delivery), a.path.maxBW()) * withLoss
	// Going halfway keeps a host's hiccup from costing much.
	ceiling := min(a.ceiling, a.bw()*withLoss)
	a.ceiling, a.rising = max(min(ceiling, (ceiling+share)/2), a.floor()), 0
	a.drain = min(a.inRounds(excess)/2, autoMaxChange)
	if a.state == bbrProbeBWUp {
		a.startProbeBWDown(f)
	}
}

// rise lifts the ceiling. At first a round trip's rise would queue only half of
// slack, so that a short buffer does not overflow before the queue is seen. The
// longer none shows, the more room there is likely to be.
func (a *auto) rise(s *RateSample, span, slack time.Duration) {
	a.rising += span
	boldness := a.inRounds(a.rising) / 3
	perRound := min(a.inRounds(slack)/2*(1+boldness*boldness*boldness), autoMaxChange)
	if a.ceiling *= Rate(1 + perRound*a.inRounds(span)); a.ceiling > a.pacingRate {
		a.ceiling, a.rising = max(a.pacingRate, min(a.ceiling, a.bw())), 0
	}
	if a.state == bbrProbeBWUp && s.Lost <= scale(s.Delivered, 2*a.path.randomLoss) {
		a.fullBW.count = 0 // so gentle a probe goes on until it meets a queue or a loss
	}
}

// hastenProbe looks for room soon after a queue has gone. bbr would wait for seconds,
// because its probes cause losses. Ours do so only where no queue ever shows.
func (a *auto) hastenProbe(now Time) {
	calm := a.inRounds(now.Sub(a.queuedAt)) >= autoCalmRounds && a.roundsInState >= autoCalmRounds
	if calm && a.state == bbrProbeBWCruise && !a.hastened {
		a.probeBW.due, a.hastened = now, true
	}
}

func (a *auto) inRounds(d time.Duration) float64 { return float64(d) / float64(a.path.minRTT) }

func (a *auto) floor() Rate { return a.peak * autoKeep }

// State has two phases beside bbr's, for a flow that other traffic has slowed.
func (a *auto) State() State {
	s := a.published
	limit := max(a.ceiling*Rate(1-a.drain), a.floor())
	if a.ceiling > 0 {
		s.PacingRate = min(s.PacingRate, limit)
	}
	const noticeable = 0.9
	switch {
	case !a.state.isProbeBW() || s.PacingRate >= noticeable*a.peak:
	case a.ceiling > 0 && limit > a.floor() && limit == s.PacingRate:
		s.Phase = "give-way"
	case a.ceiling == 0 || s.PacingRate <= a.floor():
		s.Phase = "compete"
	}
	return s
}
