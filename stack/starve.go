package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// starvePatience is how long, beyond two round trips, a flow may be held back for lack of memory.
const starvePatience = time.Second

// starvation is a spell in which a flow has been starved again and again.
type starvation struct{ since, last cc.Time }

// starves reports whether the budget has long held the flow below what the kernel would
// do. Leaving also frees its memory for the others.
func (c *connection) starves(now cc.Time) bool {
	if !c.legs[LAN].starved() && !c.legs[WAN].starved() {
		return false
	}
	s, rtt := &c.starved, c.legs[WAN].sender.SmoothedRTT()
	if s.last == never || now.Sub(s.last) > memoryCheck+rtt {
		s.since = now
	}
	s.last = now
	return now.Sub(s.since) >= starvePatience+2*rtt
}

// starved reports whether the stream from the leg's end has run dry for lack of memory.
func (l *leg) starved() bool {
	sink := l.other
	if !l.window.shortage.active || sink.sender.Unsent() > 0 || l.in.complete() {
		return false
	}
	// What it needs is what crosses the WAN in a round trip, and some room to grow.
	held, flight := sink.out.queue.len(), l.window.demand.peak
	if l.side == LAN {
		flight = held
	}
	return held+l.engine.budget.share(held) < min(flight+flight/2+l.fullMSS(), directBuffer)
}
