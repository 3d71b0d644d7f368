package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// A kernel with nothing outstanding runs no timers. If we acknowledged all that it
// wrote, it would lose Nagle's algorithm, its user timeout and its doubt of a dead next
// hop, and its keepalives would run too soon. So we leave something unacknowledged
// for as long as the other end lacks anything.

const (
	// longTail is what is held of an offloaded packet. It fits any one segment, since
	// Linux probes for the loss of two within milliseconds.
	longTail cc.Bytes = 500
	// readerPatience is far more than a nearby host takes to answer a stream of data.
	readerPatience = 10 * time.Millisecond

	// A kernel sizes its send buffer by the rate at which it is acknowledged, and never
	// shrinks it. At the speed of the local leg that buffer would hold many seconds of
	// a path below slowRate, so there the acknowledgments are spaced.
	slowRate     cc.Rate = 320_000
	slowAckDelay         = 8 * time.Millisecond
)

// tail is the end of what the application has pushed, which waits for the peer's own
// acknowledgment.
type tail struct {
	start sender.Seq
	// repeated is set once the application has sent it again. The peer had
	// acknowledged deliveredThen by that time.
	repeated      bool
	deliveredThen sender.Seq
	// What lies before start is acknowledged at ripeAt.
	ripeAt cc.Time
}

// noteTail takes a segment that has just been stored in order.
func (l *leg) noteTail(now cc.Time, seg *wire.Segment, span sender.Range) {
	in := &l.in
	ripeAt := in.tail.ripeAt
	if l.side == LAN && in.acknowledged >= in.tail.start && l.pathIsSlow() {
		ripeAt = now.Add(slowAckDelay)
	}
	in.tail = tail{start: in.received, ripeAt: ripeAt}
	switch {
	case !seg.Has(wire.PSH) || span.End != in.received: // more is coming
	case span.Len() <= l.fullMSS():
		in.tail.start = span.Start
	default:
		in.tail.start = span.End.Add(-longTail)
	}
}

// receiveRepeat takes a retransmission of data that we hold. The application's timeout
// is as short as 200 ms, so it may mean only that the path is long. One more byte then
// lets Linux undo the timeout, and the peer's next progress releases the rest.
func (l *leg) receiveRepeat(now cc.Time) {
	t, sink := &l.in.tail, l.other
	if sink.silent() {
		if sink.outOfTouch() {
			sink.sender.Retry(now)
		}
		return
	}
	t.start = min(max(t.start, l.in.acknowledged)+1, l.in.received-1)
	if !t.repeated {
		t.repeated, t.deliveredThen = true, sink.sender.Acknowledged()
	}
}

// settleAcknowledgment decides how much of the end's stream we acknowledge.
func (l *leg) settleAcknowledgment(now cc.Time) {
	if in := &l.in; in.acknowledged < in.received && !l.conn.leaving.over {
		delivered := min(l.other.sender.Acknowledged(), in.received)
		in.acknowledged = max(in.acknowledged, delivered, l.vouchedFor(now))
	}
}

// vouchedFor returns how far we may acknowledge data that the other end has not.
func (l *leg) vouchedFor(now cc.Time) sender.Seq {
	in, sink := &l.in, l.other
	switch {
	case sink.silent(), sink.detoured():
		return 0
	case in.state != streamOpen, in.outOfOrder > 0, sink.sender.WindowShut(), sink.endHasReset():
		// A FIN or a hole is outstanding instead, or the wait says nothing of the path.
		return in.received
	case l.side == WAN && now.Sub(sink.in.heardAt) > readerPatience:
		return 0 // the application answers at once, if it can
	case l.side == WAN, l.tailOverdue(now):
		return in.received
	case now < in.tail.ripeAt:
		return 0
	}
	return in.tail.start
}

// ackDeadline returns when more will be acknowledged with no packet to cause it.
func (in *inbound) ackDeadline(now cc.Time) cc.Time {
	if now < in.tail.ripeAt && in.acknowledged < in.tail.start {
		return in.tail.ripeAt
	}
	return never
}

// tailOverdue reports whether the application has repeated its tail, and the peer has
// since shown that it is alive. Behind a shut window the tail stays for as long as it
// has bytes to give, because Linux counts the time there against the user timeout.
func (l *leg) tailOverdue(now cc.Time) bool {
	t := &l.in.tail
	return t.repeated && l.other.sender.Acknowledged() > t.deliveredThen &&
		(!l.blocked() || l.wantedWindow(now) > 0 || l.in.held() == 1)
}
