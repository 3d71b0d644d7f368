package cc

import "time"

// This file tells a longer route from a queue. bbr takes both for a queue. After a
// large change it would keep too small a window for ten seconds, and after a small
// one auto would give way for ever.

const (
	// A step in the RTT must exceed autoLeastStep and a sixteenth of the RTT, and stand
	// for autoStepRounds. A trial finds a smaller one.
	autoLeastStep  = 5 * time.Millisecond
	autoStepRounds = 3
	// A trial watches a delay for autoTrialWait rounds, slows down for one, and has
	// seen the effect by autoTrialEnd.
	autoTrialWait = 4
	autoTrialEnd  = autoTrialWait + 2.5
)

type autoRoute struct {
	// latestRTT is the previous sample. leastRTT is the least since the route grew
	// much longer, or zero if it never has.
	latestRTT, leastRTT time.Duration
	step                autoStep
	trial               autoTrial
}

// autoStep is a sudden rise of the RTT. A queue grows packet by packet, and shrinks
// when the flow gives way. A new route adds its delay between two ACKs, and that stays.
type autoStep struct {
	// size is zero while there is none. to is the first RTT after it, and least the least.
	size, to, least time.Duration
	at              Time
	// bw is the bandwidth from before it.
	bw Rate
}

// autoTrial asks whether a small delay that will not go is a queue, which would
// shrink if the flow sent much less.
type autoTrial struct {
	began Time
	// ceiling is that at the start, and zero while there is no trial.
	ceiling Rate
	// The least RTT before the flow slowed down, and since.
	before, after time.Duration
	slowed        bool
}

// watchForStep takes an ACK before bbr does.
func (a *auto) watchForStep(ack *Ack) {
	r, step := &a.route, &a.route.step
	if ack.RTT == 0 {
		return
	}
	rise := ack.RTT - r.latestRTT
	r.latestRTT, r.leastRTT, step.least = ack.RTT, min(r.leastRTT, ack.RTT), min(step.least, ack.RTT)
	switch {
	case !a.fullBWReached:
		*step = autoStep{}
	case rise > a.path.minRTT/16+autoLeastStep && rise > 2*a.slack(&ack.Flow) && rise > step.size/2:
		// Each direction can make a step of its own.
		*step = autoStep{size: step.size + rise, to: ack.RTT, least: ack.RTT, at: ack.Now, bw: max(step.bw, a.bw())}
	case step.size == 0:
	case step.least < step.to-step.size/2:
		*step = autoStep{}
	case ack.Now.Sub(step.at) >= autoStepRounds*step.to:
		r.leastRTT = min(step.least, a.path.minRTT+step.size)
		a.bounds.resetShortTermModel()
		a.bounds.inflightLongterm = unbounded
		a.followRoute(ack.Now, r.leastRTT, step.bw)
	}
}

// tryDelay takes a look that showed a delay short of a deep queue.
func (a *auto) tryDelay(now Time, slack time.Duration) {
	t, rtt := &a.route.trial, a.look.leastRTT
	if t.ceiling == 0 {
		*t = autoTrial{began: now, ceiling: a.ceiling}
	}
	rounds := float64(now.Sub(t.began)) / float64(a.drainTime())
	if t.slowed = rounds >= autoTrialWait && rounds < autoTrialWait+1; rounds < autoTrialWait {
		t.before = leastRTT(t.before, rtt)
	} else {
		t.after = leastRTT(t.after, rtt)
	}
	switch {
	case rounds < autoTrialEnd:
	case (t.after - t.before).Abs() <= slack/2:
		a.followRoute(now, min(t.before, t.after), t.ceiling)
	default:
		*t = autoTrial{}
	}
}

// followRoute moves the model to a route of rtt, and takes it to carry bw as the old one did.
func (a *auto) followRoute(now Time, rtt time.Duration, bw Rate) {
	a.path.minRTT, a.path.minRTTStamp = rtt, now
	a.path.maxBWFilter[0] = max(a.path.maxBWFilter[0], bw)
	a.ceiling, a.competing = bw, false
	a.route.step, a.route.trial = autoStep{}, autoTrial{}
}

// baseRTT outlasts bbr's minRTT, which comes to include a standing queue.
func (a *auto) baseRTT(f *Flow) time.Duration { return max(f.MinRTT, a.route.leastRTT) }
