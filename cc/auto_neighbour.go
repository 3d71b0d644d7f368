package cc

import (
	"math"
	"time"
)

// This file keeps a flow from profiting by its neighbour's losses. When a shallow buffer
// overflows, CUBIC gives up three tenths of its rate and needs seconds to regain them. A flow
// that took them would fill the buffer again, and CUBIC's next loss would come before it had
// recovered. So for that long the flow keeps to the rate that it had, and then rises with care.
// The file also keeps the flow from giving way without end to a neighbour that stays.

const (
	// A neighbour is evident once queues have stood for autoPressedRounds while the flow was below
	// autoPressedBelow of its best rate. The count fades autoPressedFade times more slowly than it grows.
	autoPressedBelow, autoPressedRounds, autoPressedFade = 0.95, 4, 4
	// autoLongestRespite bounds the cost if the neighbour has left, or never was.
	autoLongestRespite = 5 * time.Second
	// For autoWaryRounds after that evidence, a round's rise queues at most autoWaryRise of the
	// buffer. The flow rises for some three rounds more before it sees the queue.
	autoWaryRounds, autoWaryRise = 50, 1.0 / 6
	// autoNeighbourMemory outlasts the time from one of CUBIC's queues to its next.
	autoNeighbourMemory = time.Minute
)

type autoNeighbour struct {
	// pressed grows while queues hold the flow down, and shrinks while they do not.
	pressed time.Duration
	// respite is for how much longer the ceiling may not rise above limit.
	respite time.Duration
	limit   Rate
	// wary is for how much longer the neighbour is taken to be there.
	wary time.Duration
}

// watchNeighbour takes a finished look, which lasted for span.
func (a *auto) watchNeighbour(ack *Ack, span time.Duration) {
	n, f := &a.neighbour, &ack.Flow
	// Flows of one host would take each other for neighbours.
	if a.ceiling == 0 || a.fairShare > 0 {
		*n = autoNeighbour{}
		return
	}
	evident := autoPressedRounds * a.drainTime()
	queued, lost := a.look.leastRTT > a.emptyRTT(f)+a.slack(f), ack.Lost > a.look.lost
	switch n.respite = max(0, n.respite-span); {
	// A queue that comes with losses may be the flow's own overflow.
	case queued && !lost && a.delivery < autoPressedBelow*a.peak:
		n.pressed = min(n.pressed+span, 2*evident)
	case n.respite == 0:
		n.pressed = max(0, n.pressed-span/autoPressedFade)
	}
	if n.wary = max(0, n.wary-span); n.pressed < evident {
		return
	}
	n.wary, a.pressedAt = autoWaryRounds*a.drainTime(), f.Now
	if !queued || !lost || a.look.leastRTT > a.deepRTT(f) {
		return
	}
	if n.respite == 0 {
		n.limit = a.ceiling
	}
	givenUp := max(a.peak-a.delivery, 0) * (1 - cubicBeta)
	n.respite = max(n.respite, min(a.cubicFillTime(f, givenUp), autoLongestRespite))
}

// rememberPeak lets the best rate fade, since the path may have slowed. It does not fade while
// a neighbour is the reason: the floor would sink with it, until the flow had given up the whole link.
func (a *auto) rememberPeak(now Time, span time.Duration) {
	yielding := a.pressedAt != 0 && now.Sub(a.pressedAt) < autoNeighbourMemory && a.delivery >= a.floor()*autoNoticeable
	// Beside the host's other flows, it is the fair share that fades.
	if !yielding && a.peak > a.fairShare {
		a.peak *= Rate(1 - min(span.Seconds()/autoPeakMemory.Seconds(), 1))
	}
	a.peak = max(a.peak, a.path.maxBW())
}

// mostRise returns the part of its rate that the ceiling may gain in a round.
func (a *auto) mostRise(slack time.Duration) float64 {
	switch n := &a.neighbour; {
	case n.respite > 0 && a.ceiling >= n.limit:
		return 0
	case n.wary > 0:
		return min(max(a.gentleRise(slack), a.inRounds(a.buffer.depth)*autoWaryRise), autoMaxChange)
	}
	return autoMaxChange
}

// cubicFillTime returns how long CUBIC takes to gain rate. It grows along its curve,
// or as Reno at about half a segment a round, whichever is sooner.
func (a *auto) cubicFillTime(f *Flow, rate Rate) time.Duration {
	segments := f.segments(rate.Over(a.path.minRTT))
	seconds := min(math.Cbrt(segments/cubicC), 2*segments*a.path.minRTT.Seconds())
	return time.Duration(seconds * float64(time.Second))
}
