package cc

import "time"

// This file tells a much longer route from a queue. bbr takes both for a queue, and for
// ten seconds keeps a window that fits the old route. But a queue grows packet by packet,
// and shrinks when the flow gives way. A route adds its delay between two ACKs, and that stays.

const (
	// A step in the RTT must exceed autoLeastStep and a sixteenth of the RTT, and stand
	// for autoStepRounds. A smaller one is left to a trial.
	autoLeastStep  = 5 * time.Millisecond
	autoStepRounds = 3
)

type autoRoute struct {
	// latestRTT is the previous sample, or zero after a pause. leastRTT is the least since the route grew
	// longer, or zero if it never has.
	latestRTT, leastRTT time.Duration
	step                autoStep
}

// autoStep is a sudden rise of the RTT.
type autoStep struct {
	// size is zero while there is none. to is the first RTT after it, and least the least.
	size, to, least time.Duration
	at              Time
	// bw is the bandwidth from before it.
	bw Rate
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
	case !a.fullBWReached || rise == ack.RTT: // a queue has had time to grow in the pause
		*step = autoStep{}
	case rise > a.path.minRTT/16+autoLeastStep && rise > 2*a.slack(&ack.Flow) && rise > step.size/2:
		// Each direction can make a step of its own.
		*step = autoStep{size: step.size + rise, to: ack.RTT, least: ack.RTT, at: ack.Now, bw: max(step.bw, a.bw())}
	case step.size == 0:
	case step.least < step.to-step.size/2:
		*step = autoStep{}
	case ack.Now.Sub(step.at) >= autoStepRounds*step.to:
		a.followRoute(ack.Now, min(step.least, a.path.minRTT+step.size), step.bw)
	}
}

// OnSend notes a pause.
func (a *auto) OnSend(s Send) {
	if a.bbr.OnSend(s); s.InFlight == 0 {
		a.route.latestRTT = 0
	}
}

// followRoute moves the model to a route of rtt, and takes it to carry bw as the old one did.
func (a *auto) followRoute(now Time, rtt time.Duration, bw Rate) {
	a.route.leastRTT, a.path.minRTT, a.path.minRTTStamp = rtt, rtt, now
	a.path.maxBWFilter[0] = max(a.path.maxBWFilter[0], bw)
	a.bounds.resetShortTermModel()
	a.bounds.inflightLongterm = unbounded
	a.ceiling, a.rival = bw, autoRival{}
	a.route.step, a.trial, a.room, a.neighbour = autoStep{}, autoTrial{}, autoRoom{}, autoNeighbour{}
	a.buffer = autoBuffer{postponed: a.buffer.postponed} // the host is as busy as before
}

// baseRTT outlasts bbr's minRTT, which comes to include a standing queue.
func (a *auto) baseRTT(f *Flow) time.Duration { return max(f.MinRTT, a.route.leastRTT) }
