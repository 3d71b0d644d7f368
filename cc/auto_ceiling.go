package cc

import (
	"math"
	"time"
)

// This file moves auto's ceiling by what the RTT shows.

// watchQueue adds an ACK to the look, and acts if that is complete.
func (a *auto) watchQueue(ack *Ack) {
	l := &a.look
	if l.bestRate == 0 && a.delivery == 0 {
		l.stalled = ack.Stalled // the flow may be older than its algorithm
	}
	if l.bestRate = max(l.bestRate, ack.Sample.Rate); ack.RTT > 0 {
		l.leastRTT = leastRTT(l.leastRTT, ack.RTT)
	}
	span := ack.Now.Sub(l.began)
	if span < max(a.path.minRTT/4, autoShortestLook) || l.leastRTT == 0 || l.bestRate == 0 {
		return
	}
	if a.trial.began != 0 {
		a.continueTrial(&ack.Flow)
		a.room.losses = 0 // the segments that they were among are not counted either
	} else {
		a.endLook(ack, span)
	}
	*l = autoLook{began: ack.Now, delivered: ack.Delivered, lost: ack.Lost, stalled: ack.Stalled}
}

func (a *auto) endLook(ack *Ack, span time.Duration) {
	l := &a.look
	a.forgetJitter(span)
	a.stalls = time.Duration(float64(a.stalls)*max(0, 1-span.Seconds()/autoStallMemory.Seconds())) + ack.Stalled - l.stalled
	a.buffer.gauge(l.leastRTT-a.baseRTT(&ack.Flow), a.stalls, span)
	a.fairShare = ack.FairShare
	a.delivery += (RateOf(ack.Delivered-l.delivered, span) - a.delivery) / 4
	a.rememberPeak(ack.Now, span)
	a.lossTolerance = autoLossTolerance + autoLuck/math.Sqrt(max(ack.segments(a.bdp(&ack.Flow)), initialWindow))
	a.watchNeighbour(ack, span)
	a.tendRoom(ack, span)
	if a.drain = 0; a.isSteady(&ack.Sample) {
		a.moveCeiling(ack, min(span, a.path.minRTT))
	} else if l.leastRTT > a.path.minRTT+a.slack(&ack.Flow) {
		a.queuedAt = ack.Now
	}
}

// isSteady reports whether a sample is of a flow that sends what the path will take.
func (a *auto) isSteady(s *RateSample) bool {
	return a.state.isProbeBW() && !s.AppLimited && !a.probeRTT.heldBack(s.PriorDelivered)
}

// slack is the delay that is no queue. An empty path delays a burst by its own
// length, and the hosts add to that.
func (a *auto) slack(f *Flow) time.Duration {
	scale := a.burstScale()
	burst := SendQuantum(a.bw()*Rate(scale), f.MSS)
	return min(a.bw().TimeFor(burst), time.Second) + time.Duration(scale*float64(time.Millisecond))
}

// emptyRTT is the most that the RTT can be without a queue. A flow that has well over its
// share gets no benefit of the doubt, since it may owe that to a mistake here.
func (a *auto) emptyRTT(f *Flow) time.Duration {
	if a.overShare() {
		return a.baseRTT(f)
	}
	if a.burstScale() < 1 {
		return a.path.minRTT + a.jitter()
	}
	// The sender makes a stall good, which queues as much. That keeps the link busy through
	// the next one, so it is no reason to give way.
	return a.path.minRTT + max(a.jitter(), min(a.stalls, a.deepRTT(f)-a.baseRTT(f)))
}

// deepRTT is the RTT above which a queue is deep.
func (a *auto) deepRTT(f *Flow) time.Duration {
	base := a.baseRTT(f)
	return base + base/8 + 2*time.Millisecond
}

// drainTime is the time over which a queue is taken off.
func (a *auto) drainTime() time.Duration { return max(a.path.minRTT, 2*autoShortestLook) }

// moveCeiling acts on a look that took span.
func (a *auto) moveCeiling(ack *Ack, span time.Duration) {
	slack, deep := a.slack(&ack.Flow), a.deepRTT(&ack.Flow)
	switch queue := a.look.leastRTT - a.emptyRTT(&ack.Flow); {
	case a.look.leastRTT > deep && a.gaveWayInVain():
		a.compete(&ack.Flow)
		a.considerTrial(&ack.Flow)
	case a.ceiling == 0:
		a.ceiling, a.rival = a.bw(), autoRival{}
	case queue > slack:
		// A queue of our own probe's making shows that there is no room to look for.
		a.queuedAt, a.hastened = ack.Now, a.state == bbrProbeBWUp || a.state == bbrProbeBWDown && a.hastened
		// The RTT is a round trip out of date, so a deep queue is taken off in parts.
		a.giveWay(ack, min(queue-slack/2, deep-a.baseRTT(&ack.Flow)))
		a.considerTrial(&ack.Flow)
	default:
		a.rise(&ack.Sample, span, slack)
		a.hastenProbe(ack.Now)
	}
}

// gaveWayInVain reports whether the flow has come down to its floor. Until then a deep
// queue may be the work of flows like itself, which would keep it if they all competed.
func (a *auto) gaveWayInVain() bool {
	return a.competing() || a.ceiling > 0 && a.ceiling*autoNoticeable <= a.floor()
}

// giveWay lowers the ceiling towards what gets through, and sends less than that
// for long enough to take excess off the queue.
func (a *auto) giveWay(ack *Ack, excess time.Duration) {
	withLoss := Rate(1 / (1 - a.path.randomLoss))
	share := min(max(a.look.bestRate, a.delivery), a.path.maxBW()) * withLoss
	ceiling, drain := min(a.ceiling, a.bw()*withLoss), min(float64(excess)/float64(a.drainTime()), autoMaxChange)
	// A gap in sending, as when the receiver's window has run out, says nothing about the flow's share.
	if meant := ceiling * Rate(1-drain); ack.Sample.Delivered+ack.Sample.Lost < (meant * autoNoticeable).Over(a.path.minRTT) {
		share = ceiling
	}
	if a.overShare() {
		share = min(share, a.ceiling*autoNoticeable)
	}
	// Going halfway keeps a host's hiccup from costing much.
	a.ceiling, a.rising, a.drain = max(min(ceiling, (ceiling+share)/2), a.floor()), 0, drain
	if a.state == bbrProbeBWUp {
		a.startProbeBWDown(&ack.Flow)
	}
}

// gentleRise queues only a quarter of slack in a round trip, so that a short buffer does
// not overflow before the queue is seen.
func (a *auto) gentleRise(slack time.Duration) float64 { return a.inRounds(slack) / 4 }

// rise lifts the ceiling, gently at first. The longer no queue shows, the more room there
// is likely to be.
func (a *auto) rise(s *RateSample, span, slack time.Duration) {
	most := a.mostRise(slack)
	if most == 0 {
		a.rising = 0
		return
	}
	a.rising += span
	boldness := a.inRounds(a.rising) / 5
	perRound := min(a.gentleRise(slack)*(1+boldness*boldness*boldness), most)
	if a.queuedAt == 0 {
		perRound = autoMaxChange // a loss ended Startup, perhaps far too soon
	}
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
	setBack := a.bw() < a.path.maxBW()*autoNoticeable // by losses that came without a queue
	if calm && a.state == bbrProbeBWCruise && (!a.hastened || setBack) {
		a.probeBW.due, a.hastened = now, true
	}
}

func (a *auto) inRounds(d time.Duration) float64 { return float64(d) / float64(a.path.minRTT) }

// due is the rate that the flow may expect. Beside the host's other flows that is less than
// its best, or their floors together would be more than the link.
func (a *auto) due() Rate {
	if a.fairShare > 0 {
		return min(a.peak, a.fairShare)
	}
	return a.peak
}

// overShare reports whether the flow has well over an equal part among the host's.
func (a *auto) overShare() bool { return a.fairShare > 0 && a.ceiling > a.fairShare*autoOverShare }

func (a *auto) floor() Rate { return a.due() * autoKeep }

// State has two phases beside bbr's, for a flow that other traffic has slowed.
func (a *auto) State() State {
	s := a.published
	s.BurstScale = a.burstScale()
	limit := max(a.ceiling*Rate(1-a.drain), a.floor())
	if a.ceiling > 0 {
		s.PacingRate = min(s.PacingRate, limit)
	}
	if r := &a.rival.state; a.rival.bloated && a.state.isProbeBW() {
		s.Window, s.PacingRate = max(s.Window, r.Window), max(s.PacingRate, r.PacingRate)
	}
	leavesRoom := a.room.state != roomWatching && a.state.isProbeBW() && a.room.limit < s.PacingRate
	if leavesRoom {
		s.PacingRate = a.room.limit
	}
	switch {
	case a.trial.slowed:
		s.PacingRate, s.Phase = s.PacingRate*(1-autoMaxChange), "give-way"
	case !a.state.isProbeBW() || s.PacingRate >= autoNoticeable*a.due():
	case leavesRoom, a.ceiling > 0 && limit > a.floor() && limit == s.PacingRate:
		s.Phase = "give-way"
	case a.ceiling == 0 || s.PacingRate <= a.floor():
		s.Phase = "compete"
	}
	return s
}
