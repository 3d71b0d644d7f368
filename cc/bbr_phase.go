package cc

import "time"

// bbrPhase is a state of BBR's machine:
//
//	startup → drain → down → cruise → refill → up
//	                   ↑________________________|
//
// Any of them gives way to probe-rtt when a queue has stood for ten seconds.
type bbrPhase int

const (
	bbrStartup  bbrPhase = iota // double the rate each round
	bbrDrain                    // empty the queue that startup built
	bbrDown                     // empty the queue that a probe built
	bbrCruise                   // send at the path's rate
	bbrRefill                   // drop the short-term bounds and fill the pipe
	bbrUp                       // try for more
	bbrProbeRTT                 // halve the data in flight, to see the empty path
)

var bbrPhases = [...]struct {
	name                   string
	pacingGain, windowGain float64
}{
	bbrStartup:  {"startup", 2.77, 2}, // 4·ln 2 is the least gain that doubles
	bbrDrain:    {"drain", 0.5, 2},
	bbrDown:     {"probe-down", 0.9, 2},
	bbrCruise:   {"cruise", 1, 2},
	bbrRefill:   {"refill", 1, 2},
	bbrUp:       {"probe-up", 1.25, 2.25},
	bbrProbeRTT: {"probe-rtt", 1, 0.5},
}

// cycling reports whether p is part of the draft's ProbeBW.
func (p bbrPhase) cycling() bool { return p >= bbrDown && p <= bbrUp }

func (p bbrPhase) seeking() bool { return p == bbrStartup || p == bbrRefill || p == bbrUp }

const (
	// bbrDrainRounds ends a drain that an overestimate of the rate would prolong.
	bbrDrainRounds = 3
	// Probes are two to three seconds apart, so that Reno can regrow its window
	// in between, or on short paths at most bbrProbeRounds round trips.
	bbrProbeWait   = 2 * time.Second
	bbrProbeJitter = time.Second
	bbrProbeRounds = 63
	// All BBR flows use these two, so that they empty a shared queue together.
	bbrRTTLifetime = 10 * time.Second
	bbrPauseTime   = 200 * time.Millisecond
)

// bbrProbe is the state of the cycle that looks for more bandwidth.
type bbrProbe struct {
	due          Time
	roundsWaited int
	// answering is set while losses may be the probe's doing: is_bw_probe_sample.
	answering bool
	// ending is set for the round that brings the probe's last ACKs.
	ending bool
	// failed is set if the latest probe lost too much: prev_probe_too_high.
	failed bool
	// cutShort is set if it only touched the ceiling: prev_probe_precautionary.
	cutShort bool
	// appLimited is that of the latest sample.
	appLimited bool
	// step is how many segments the ceiling rises in this round.
	step float64
	// credit is the part of a byte by which it has yet to rise.
	credit float64
}

func (b *bbr) enter(phase bbrPhase) { b.phase, b.phaseRounds = phase, 0 }

func (b *bbr) advancePhase(a *Ack) {
	if b.roundStart && (b.phase == bbrStartup || b.phase == bbrUp) {
		b.plateau.observe(a.Sample)
	}
	if b.phase == bbrStartup && (b.filled || b.plateau.reached()) {
		b.filled = true
		b.enter(bbrDrain)
	}
	if b.phase == bbrDrain && (a.InFlight <= b.workable(b.pipe(&a.Flow), &a.Flow) || b.phaseRounds > bbrDrainRounds) {
		b.enterDown(&a.Flow)
	}
	if !b.filled {
		return
	}
	if b.probe.ending && b.roundStart {
		b.concludeProbe(a)
	}
	if b.phase == bbrUp && b.atCeiling(a) && !b.path.showsQueue(a.SmoothedRTT) {
		// The rate is flat because of us, which says nothing about the path. The
		// draft holds that even with a queue, so that every probe ends in an
		// overflow, and CUBIC on a long path never recovers from the last one.
		b.plateau = bbrPlateau{base: a.Sample.Rate}
	}
	b.raiseCeiling(a)
	b.cycle(a)
}

func (b *bbr) cycle(a *Ack) {
	f := &a.Flow
	switch b.phase {
	case bbrDown, bbrCruise:
		if b.probeIsDue(f) {
			b.enterRefill(f)
		} else if b.phase == bbrDown && b.drained(f) {
			b.enter(bbrCruise)
		}
	case bbrRefill:
		if b.roundStart {
			b.enterUp(a)
		}
	case bbrUp:
		if b.probeIsDone(a) {
			b.probe.failed = false
			b.enterDown(f)
		}
	}
}

// startRound makes the next round end with data that has yet to be sent.
func (b *bbr) startRound(f *Flow) { b.roundMark, b.roundStart = f.Delivered, false }

func (b *bbr) enterDown(f *Flow) {
	b.enter(bbrDown)
	b.startRound(f)
	b.signal.restart(f)
	// Chance keeps flows from probing in step.
	chance := b.random.Uint64()
	b.probe.roundsWaited = int(chance & 1)
	b.probe.due = f.Now.Add(bbrProbeWait + time.Duration(chance>>1)%bbrProbeJitter)
	b.probe.ending = true
}

func (b *bbr) drained(f *Flow) bool {
	return f.InFlight <= min(b.bounds.withHeadroom(f), b.workable(b.path.pipeAt(b.path.maxRate(), f), f))
}

// probeIsDue waits no longer than Reno would take to grow a window like ours.
func (b *bbr) probeIsDue(f *Flow) bool {
	renoRounds := int(min(b.pipe(f), b.window) / f.MSS)
	return f.Now > b.probe.due || b.probe.roundsWaited >= min(renoRounds, bbrProbeRounds)
}

func (b *bbr) enterRefill(f *Flow) {
	b.enter(bbrRefill)
	b.startRound(f)
	b.bounds.liftShortTerm()
	b.probe.ending, b.probe.cutShort = false, false
}

func (b *bbr) enterUp(a *Ack) {
	b.enter(bbrUp)
	b.startRound(&a.Flow)
	b.plateau = bbrPlateau{base: a.Sample.Rate}
	b.probe.answering, b.probe.step, b.probe.credit = true, 1, 0
}

func (b *bbr) probeIsDone(a *Ack) bool {
	if b.probe.failed && a.InFlight+a.Acked+a.MSS > b.bounds.ceiling {
		// This much was too much last time. Wait for the verdict before staying here.
		b.probe.cutShort = true
		return true
	}
	return b.plateau.reached()
}

func (b *bbr) atCeiling(a *Ack) bool { return a.WindowLimited && b.window >= b.bounds.ceiling }

// concludeProbe runs when all that a probe sent has been accounted for.
func (b *bbr) concludeProbe(a *Ack) {
	b.probe.answering, b.probe.ending = false, false
	if !b.phase.cycling() {
		return
	}
	if !a.Sample.AppLimited {
		b.path.nextCycle()
	}
	if b.probe.cutShort && !b.probe.failed {
		b.enterRefill(&a.Flow)
	}
}

// raiseCeiling lifts the ceiling to any volume that proved safe, and while a
// probe presses against it, by 1, 2, 4... segments a round.
func (b *bbr) raiseCeiling(a *Ack) {
	if b.bounds.ceiling == unbounded || b.tooMuchLost(a.Sample.Lost, a.Sample.InFlight, a.SmoothedRTT) {
		return
	}
	b.bounds.ceiling = max(b.bounds.ceiling, a.Sample.InFlight)
	if b.phase != bbrUp || !b.atCeiling(a) {
		return
	}
	p := &b.probe
	p.credit += float64(a.Acked) * min(p.step/a.segments(b.window), 1)
	b.bounds.ceiling += Bytes(p.credit)
	p.credit -= float64(Bytes(p.credit))
	if b.roundStart {
		p.step = min(2*p.step, a.segments(maxWindow))
	}
}

// bbrPause is the state of the draft's ProbeRTT.
type bbrPause struct {
	window Bytes
	// low is set once the flight has shrunk to window. It stays there for a
	// round, and until end.
	low bool
	end Time
	// What was sent while Delivered was in [from, to) understates the path.
	from, to Bytes
	// idled is set from a restart after idleness to the next ACK. The queue has
	// just had its chance to empty, so no pause is needed.
	idled bool
}

func (p *bbrPause) covers(priorDelivered Bytes) bool {
	return priorDelivered >= p.from && priorDelivered < p.to
}

func (b *bbr) trackRTT(a *Ack) {
	if a.RTT > 0 && !b.path.showsQueue(a.RTT) {
		// There is no queue for a pause to empty. The draft wants a new least RTT
		// here, and so costs a flow that has the path to itself up to 2%.
		b.path.minRTTAt = a.Now
	}
	stale := a.Now.Sub(b.path.minRTTAt) > bbrRTTLifetime
	if stale && b.phase != bbrProbeRTT && !b.pause.idled {
		b.enterPause(&a.Flow) // first, because this sample may include a full queue
	}
	if a.RTT > 0 && (stale || a.RTT < b.path.minRTT || b.path.minRTT == 0) {
		b.path.minRTT, b.path.minRTTAt = a.RTT, a.Now
	}
	b.pause.idled = false
	if b.phase != bbrProbeRTT {
		return
	}
	b.pause.to = a.Delivered + a.InFlight + 1
	if !b.pause.low && a.InFlight <= b.pause.window {
		b.pause.low, b.pause.end, b.phaseRounds = true, a.Now.Add(bbrPauseTime), 0
		b.startRound(&a.Flow)
	}
	if b.phaseRounds > 0 {
		b.endPauseIfDue(&a.Flow)
	}
}

func (b *bbr) enterPause(f *Flow) {
	b.saveWindow()
	b.enter(bbrProbeRTT)
	b.startRound(f)
	window := scale(b.pipe(f), bbrPhases[bbrProbeRTT].windowGain)
	b.pause = bbrPause{window: max(window, f.bytes(bbrMinWindow)), from: f.Delivered}
	b.probe.ending = true
}

func (b *bbr) endPauseIfDue(f *Flow) {
	if !b.pause.low || f.Now <= b.pause.end {
		return
	}
	b.path.minRTTAt = f.Now
	b.bounds.liftShortTerm()
	if b.filled {
		b.enterDown(f)
		b.enter(bbrCruise)
	} else {
		b.enter(bbrStartup)
	}
	b.restoreWindow(f)
}
