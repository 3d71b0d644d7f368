package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	// windowScale is the least that can express netstack.MaxWindow.
	windowScale = 12
	// minWindow is open to a stream that holds nothing, however short memory is.
	minWindow cc.Bytes = 16 << 10
	// A window opens by an offloaded packet or more, since that costs least. But an end
	// that has waited for stepPatience is given what there is.
	windowStep   cc.Bytes = 0xffff
	stepPatience          = 50 * time.Millisecond
	// memoryCheck is how often a stream that waits for other flows' memory looks for
	// it. Its end's own window probes come up to two minutes apart.
	memoryCheck = 500 * time.Millisecond
	// initialWindow is the most segments that a sender starts with (RFC 6928). Its
	// window does not grow while it sends only slowSegments at a time.
	initialWindow = 10
	slowSegments  = initialWindow / 2
	// maxBacklog bounds the time for which the application's data waits to be sent.
	maxBacklog = 100 * time.Millisecond
	// On a path shorter than shortRTT, a turn of the loop is a twentieth of the round trip.
	shortRTT = 20 * time.Millisecond
)

// receiveWindow is the room that a leg offers its end.
type receiveWindow struct {
	// edge is the furthest offset that any window has reached: RCV.NXT + RCV.WND.
	edge sender.Seq
	// shut is set if the latest window that we showed had no room for new data.
	shut bool
	// readerLags is set from when the other end shuts its window on data that we hold,
	// until it has caught up.
	readerLags bool
	// withdrawn is set while we show less than was promised, up to shownEdge. Either
	// memory is short, or the promise was the peer's, from before we joined.
	withdrawn bool
	shownEdge sender.Seq
	demand    demand
	shortage  shortage
}

// shortage measures the time that the sink had nothing to send because the memory
// budget narrowed this window.
type shortage struct {
	active bool
	// When active last changed, the total was before, and the sink had been without
	// data for mark in all.
	before, mark time.Duration
}

func (s *shortage) total(sink *sender.Stats) time.Duration {
	if !s.active {
		return s.before
	}
	return s.before + sink.Limited[sender.LimitSupply] - s.mark
}

// observeReader notes how fast the other leg takes the stream away.
func (l *leg) observeReader(now cc.Time) {
	w, sink := &l.window, l.other.sender
	w.demand.observe(now, sink.Sent())
	if l.side == LAN {
		w.demand.allowed = sink.AllowedRate()
	}
	w.demand.observeDelivery(sink.Acknowledged(), l.in.received)
	w.readerLags = sink.Unsent() >= minWindow && (w.readerLags || sink.WindowShut())
	w.withdrawn = w.withdrawn || w.readerLags && !l.engine.budget.offersLaggards()
}

// unit returns the step in which a window field counts.
func (l *leg) unit() cc.Bytes { return 1 << l.rcvWindShift }

// capacity returns how much may wait unsent, or be on its way to us.
func (l *leg) capacity() cc.Bytes {
	d := &l.window.demand
	if l.side == WAN {
		return d.capacity()
	}
	return max(min(d.capacity(), d.allowed.Over(maxBacklog)), l.slowWindow())
}

// pathIsSlow reports whether the application must not get far ahead.
func (l *leg) pathIsSlow() bool {
	rate := l.window.demand.allowed
	if l.conn.joined && l.other.sender.Delivered() == 0 {
		rate /= 2 // a window that was taken over in slow start is twice what the path has carried
	}
	return max(rate, l.window.demand.expected) < slowRate
}

// slowWindow is all that the application is offered at a time on a slow path. Its
// kernel would make its send buffer several times whatever it got to send at once.
func (l *leg) slowWindow() cc.Bytes {
	return max(slowSegments*l.fullMSS(), 2*l.unit()+l.fullMSS())
}

// opening returns by how much the window is worth opening. The peer answers with a
// burst of that size, which must not make a queue on its path.
func (l *leg) opening() cc.Bytes {
	if l.side == WAN {
		return max(l.window.demand.peak/16, l.fullMSS())
	}
	return l.capacity() / 4
}

// wantedWindow returns the window that the leg would offer afresh.
func (l *leg) wantedWindow(now cc.Time) cc.Bytes {
	wanted := l.windowInSilence()
	if l.shutForLeaving() {
		wanted = max(wanted, l.windowInLeaving())
	} else {
		wanted = max(wanted, l.windowForDemand(now))
	}
	return min(wanted>>l.rcvWindShift, 0xffff) << l.rcvWindShift
}

func (l *leg) windowForDemand(now cc.Time) cc.Bytes {
	sink := l.other
	unsent := sink.sender.Unsent()
	trickle := min(l.window.demand.trickleEdge.Sub(l.in.received), l.engine.budget.free())
	wanted := max(l.affordable(l.capacity()-unsent), trickle)
	least := min(windowStep, 2*l.opening())
	if unsent == 0 || now.Sub(l.in.dataAt) >= stepPatience {
		least = min(l.fullMSS(), minWindow)
	}
	if wanted < least {
		return 0 // a silly window (RFC 9293, 3.8.6.2.2)
	}
	if l.side == WAN {
		return wanted
	}
	if l.pathIsSlow() {
		wanted = min(wanted, max(0, l.slowWindow()-l.in.held()))
	}
	return min(wanted, l.roomAtPeer())
}

// affordable returns as much of a window as the budget allows.
func (l *leg) affordable(wanted cc.Bytes) cc.Bytes {
	sink, b := l.other, &l.engine.budget
	share := b.share(sink.out.queue.len())
	if l.window.readerLags && !b.offersLaggards() {
		share = 0
	}
	if short := share < wanted; short != l.window.shortage.active {
		stats := sink.sender.Stats(l.engine.now())
		l.window.shortage = shortage{active: short, before: l.window.shortage.total(&stats), mark: stats.Limited[sender.LimitSupply]}
	}
	return min(wanted, share)
}

// roomAtPeer returns how much more of the application's stream the peer has room for.
// We take no more, so a reader that stalls looks as it would direct, and is owed
// nothing. Only a fast flow on a short path gets an epoch's more, or it would lose
// speed by waiting for the application whenever the peer's window moved.
func (l *leg) roomAtPeer() cc.Bytes {
	sink, peak := l.other.sender, l.window.demand.peak
	room := sink.WindowEnd().Sub(l.in.received)
	if sink.SmoothedRTT() < shortRTT && peak >= windowStep && !sink.WindowShut() {
		room += peak
	}
	return max(0, room)
}

// rcvWnd returns what is left of the window that the end has been promised.
func (l *leg) rcvWnd() cc.Bytes { return max(0, l.window.edge.Sub(l.in.received)) }

// offeredWindow returns what the end believes is left of its window.
func (l *leg) offeredWindow() cc.Bytes {
	if l.window.withdrawn {
		return max(0, l.window.shownEdge.Sub(l.in.received))
	}
	return l.rcvWnd()
}

// blocked reports whether the end has no room for another segment.
func (l *leg) blocked() bool { return l.offeredWindow() < l.fullMSS()+l.unit() }

// advertise returns the window field of the next segment. It is rounded down,
// since rounding up with every ACK would let the edge creep on for ever; data
// is still taken up to the furthest edge shown (RFC 7323, 2.4).
func (l *leg) advertise(now cc.Time) uint16 {
	wanted := l.wantedWindow(now)
	l.window.edge = max(l.window.edge, l.in.received.Add(wanted))
	l.window.withdrawn = l.window.withdrawn && wanted < l.rcvWnd()
	window := l.rcvWnd()
	switch {
	case l.in.state == finBlocked:
		window = 0
	case l.shutForLeaving() && l.in.outOfOrder > 0:
		// Take back all but the room in which the end must fill its holes.
		window = l.in.furthest.Sub(l.in.received) + l.unit() - 1
	case l.shutForLeaving() || l.window.withdrawn:
		// Shrink it. An end waits at a shut window for ever, but would give up on
		// data that we kept dropping.
		window = wanted
	}
	field := min((l.in.held()+window)>>l.rcvWindShift, 0xffff)
	l.window.shownEdge = l.in.received.Add(min(window, 0xffff<<l.rcvWindShift))
	l.window.shut = field<<l.rcvWindShift <= l.in.held()
	return uint16(field)
}

// windowDeadline returns when a window may open with no packet to cause it.
func (l *leg) windowDeadline(now cc.Time) cc.Time {
	switch sink := l.other.sender; {
	case l.in.complete() || l.shutForLeaving() || !l.blocked():
	case now.Sub(l.in.dataAt) < stepPatience:
		return l.in.dataAt.Add(stepPatience)
	case l.window.shut && l.window.shortage.active && (sink.Drained() || l.window.demand.trickleEdge > l.in.received.Add(minWindow)):
		return now.Add(memoryCheck)
	}
	return never
}

// windowUpdateDue reports whether the window has grown enough to be worth a
// segment of its own: the end may be waiting, and would gain half as much again.
func (l *leg) windowUpdateDue(now cc.Time) bool {
	wanted, offered := l.wantedWindow(now), l.offeredWindow()>>l.rcvWindShift<<l.rcvWindShift
	if l.window.shut {
		offered = 0
	}
	worthwhile := min(l.opening(), 0xffff<<l.rcvWindShift/4)
	// Either no later event would send the update, or the end has waited long enough.
	if l.other.sender.Unsent() == 0 || l.other.silent() || l.blocked() && now.Sub(l.in.dataAt) >= stepPatience {
		worthwhile = 1
	}
	grown := offered <= wanted/3*2 || offered < l.fullMSS()
	return !l.in.complete() && grown && wanted-offered >= worthwhile && (l.in.received > 0 || l.window.shut)
}

// checkScale tells the owner, now and then, if the peer sends nearly as much in a
// round trip as the application's own window scale can express.
func (c *connection) checkScale(now cc.Time) {
	const interval = time.Minute
	scale := c.agreement.ends[LAN].scale
	tooSmall := c.agreement.scaling && scale < windowScale && c.legs[WAN].window.demand.peak >= 0xffff<<scale/4*3
	if tooSmall && (c.scaleReportedAt == never || now.Sub(c.scaleReportedAt) >= interval) {
		c.scaleReportedAt = now
		c.engine.config.Owner.ScaleTooSmall(c.Flow)
	}
}
