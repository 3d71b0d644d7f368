package cc

import "time"

// Probes are two to three seconds apart, so that a Reno flow can regrow its window
// in between. On a short path they are at most bbrMaxRenoRounds apart.
const (
	bbrMinProbeWait    = 2 * time.Second
	bbrProbeWaitSpread = time.Second
	bbrMaxRenoRounds   = 63
)

// bbrProbeBWState is the state of the cycle that looks for more bandwidth (section 5.3.3).
type bbrProbeBWState struct {
	// The next probe starts at due, the draft's cycle_stamp plus bw_probe_wait,
	// or sooner if roundsSinceProbeUp grows large.
	due                Time
	roundsSinceProbeUp int

	// checkProbeLoss is set while ACKs report on data that a probe sent, so that
	// a loss may be the probe's doing.
	checkProbeLoss bool
	// isBWProbeStopping is set for the round after a probe, which brings its last ACKs.
	isBWProbeStopping bool
	// prevProbeTooHigh is set if the latest probe lost too much.
	prevProbeTooHigh bool
	// prevProbePrecautionary is set if the latest probe stopped as soon as it
	// reached inflightLongterm, because the one before it had lost too much there.
	prevProbePrecautionary bool
	// appLimited is that of the latest rate sample. An ECN echo brings none of its own.
	appLimited bool

	// growthThisRound is how many segments this round adds to inflightLongterm.
	// growthCarry is the fraction of a byte that earlier ACKs left over.
	growthThisRound, growthCarry float64
}

func (b *bbr) updateProbeBWCyclePhase(a *Ack) {
	if !b.fullBWReached {
		return
	}
	b.adaptLongTermModel(a)
	switch f := &a.Flow; b.state {
	case bbrProbeBWDown, bbrProbeBWCruise:
		if b.isTimeToProbeBW(f) {
			b.startProbeBWRefill(f)
		} else if b.state == bbrProbeBWDown && b.isTimeToCruise(f) {
			b.enter(bbrProbeBWCruise)
		}
	case bbrProbeBWRefill:
		if b.roundStart {
			b.startProbeBWUp(a)
		}
	case bbrProbeBWUp:
		if b.isTimeToGoDown(a) {
			b.probeBW.prevProbeTooHigh = false
			b.startProbeBWDown(f)
		}
	}
}

func (b *bbr) startProbeBWDown(f *Flow) {
	b.enter(bbrProbeBWDown)
	b.startRound(f)
	b.lossRound.restart(f)
	b.pickProbeWait(f.Now)
	b.probeBW.isBWProbeStopping = true
}

// pickProbeWait draws the wait at random, so that flows do not probe in step.
func (b *bbr) pickProbeWait(now Time) {
	random := b.random.Uint64()
	b.probeBW.roundsSinceProbeUp = int(random & 1)
	b.probeBW.due = now.Add(bbrMinProbeWait + time.Duration(random>>1)%bbrProbeWaitSpread)
}

// isTimeToCruise reports whether the probe's queue is gone, and other flows have their headroom.
func (b *bbr) isTimeToCruise(f *Flow) bool {
	bdp := b.path.bdpAt(b.path.maxBW(), f)
	return f.InFlight <= min(b.inflightWithHeadroom(f), b.quantizationBudget(bdp, f))
}

// isTimeToProbeBW waits no longer than Reno, at a segment a round, would take to
// grow a window like ours.
func (b *bbr) isTimeToProbeBW(f *Flow) bool {
	renoRounds := int(b.targetInflight(f) / f.MSS)
	return f.Now > b.probeBW.due || b.probeBW.roundsSinceProbeUp >= min(renoRounds, bbrMaxRenoRounds)
}

func (b *bbr) startProbeBWRefill(f *Flow) {
	b.enter(bbrProbeBWRefill)
	b.startRound(f)
	b.bounds.resetShortTermModel()
	b.probeBW.isBWProbeStopping, b.probeBW.prevProbePrecautionary = false, false
}

func (b *bbr) startProbeBWUp(a *Ack) {
	b.enter(bbrProbeBWUp)
	b.startRound(&a.Flow)
	b.fullBW = bbrFullBW{bw: a.Sample.Rate}
	b.probeBW.checkProbeLoss, b.probeBW.growthThisRound, b.probeBW.growthCarry = true, 1, 0
}

func (b *bbr) isTimeToGoDown(a *Ack) bool {
	reachedLongterm := a.InFlight+a.Acked+a.MSS > b.bounds.inflightLongterm
	if b.probeBW.prevProbeTooHigh && reachedLongterm {
		// The last probe lost too much at this level. Back off, and see what the
		// ACKs say before staying here for a whole round.
		b.probeBW.prevProbePrecautionary = true
		return true
	}
	return b.fullBW.now()
}

// limitedByLongterm reports whether inflightLongterm is what holds the flow back.
func (b *bbr) limitedByLongterm(a *Ack) bool {
	return a.WindowLimited && b.cwnd >= b.bounds.inflightLongterm
}

// adaptLongTermModel applies what an ACK says about the current or the latest probe.
func (b *bbr) adaptLongTermModel(a *Ack) {
	if b.probeBW.isBWProbeStopping && b.roundStart {
		b.endProbeFeedback(a)
	}
	if b.state == bbrProbeBWUp && b.limitedByLongterm(a) && !b.path.showsQueue(a.SmoothedRTT) {
		// Our own bound keeps the rate flat, so the path may not be full yet.
		// The draft assumes this even when a queue shows. Its probes then go on
		// until the queue overflows, and a CUBIC flow on a long path does not
		// recover from one overflow before the next.
		b.fullBW = bbrFullBW{bw: a.Sample.Rate}
	}
	if b.bounds.inflightLongterm == unbounded || b.isInflightTooHigh(a.Sample.Lost, a.Sample.InFlight, a.SmoothedRTT) {
		return
	}
	// This much was in flight without too much loss, so it is safe.
	b.bounds.inflightLongterm = max(b.bounds.inflightLongterm, a.Sample.InFlight)
	if b.state == bbrProbeBWUp && b.limitedByLongterm(a) {
		b.probeInflightLongtermUpward(a)
	}
}

// endProbeFeedback runs when all that a probe sent is acknowledged or declared lost.
func (b *bbr) endProbeFeedback(a *Ack) {
	p := &b.probeBW
	p.checkProbeLoss, p.isBWProbeStopping = false, false
	if !b.state.isProbeBW() {
		return
	}
	if !a.Sample.AppLimited {
		b.path.advanceMaxBWFilter()
	}
	if p.prevProbePrecautionary && !p.prevProbeTooHigh {
		b.startProbeBWRefill(&a.Flow) // the cautious probe went well, so a full one follows
	}
}

// probeInflightLongtermUpward raises inflightLongterm by 1, 2, 4... segments a
// round. Each ACK adds its part of the round's growth.
func (b *bbr) probeInflightLongtermUpward(a *Ack) {
	p := &b.probeBW
	p.growthCarry += float64(a.Acked) * min(p.growthThisRound/a.segments(b.cwnd), 1)
	growth := Bytes(p.growthCarry)
	b.bounds.inflightLongterm += growth
	p.growthCarry -= float64(growth)
	if b.roundStart {
		p.growthThisRound = min(2*p.growthThisRound, a.segments(maxWindow))
	}
}
