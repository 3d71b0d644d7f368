package stack

import (
	"math"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// wanAckEvery bounds what one acknowledgment covers on the WAN, whose sender
// needs them as its clock.
const wanAckEvery = 64 << 10

// receiveData keeps the part of a segment's payload that is new, within the
// window, and affordable.
func (l *leg) receiveData(now cc.Time, seg *wire.Segment, span sender.Range) {
	in := &l.in
	in.dataAt = now
	if l.ecn && seg.ECN == wire.CE {
		l.ack.echoECE = true
	}
	fresh := sender.Range{Start: max(span.Start, in.received), End: min(span.End, l.window.edge)}
	if in.complete() {
		fresh.End = min(fresh.End, in.fin.at)
	}
	inOrder, hadHoles := fresh.Start == in.received, in.outOfOrder > 0
	if !inOrder && l.side == LAN {
		l.other.sender.ExpectCopies(now) // what is missing may have gone round us
	}
	if span.Start < in.received {
		l.ack.dsack = sender.Range{Start: span.Start, End: min(span.End, in.received)}
		if l.ack.dsack.End > in.acknowledged {
			l.receiveRepeat(now)
		} else {
			in.duplicateAt = now
		}
	} else if !inOrder && l.sack && l.endpoint.Holds(l.block(span)) {
		l.ack.dsack, fresh = span, sender.Range{}
	}
	if room := l.makeRoom(fresh.Len(), inOrder); fresh.Len() > room {
		fresh.End = fresh.Start.Add(room)
		l.engine.dropped[dropMemory]++
	} else if span.End > l.window.edge {
		l.engine.dropped[dropUnacceptable]++
	}
	if fresh.Len() > 0 {
		l.store(now, fresh, seg.Payload[fresh.Start-span.Start:fresh.End-span.Start])
		in.furthest = max(in.furthest, fresh.End)
		if inOrder {
			l.noteTail(now, seg, span)
		}
		if l.timestamps && seg.Timestamped {
			l.window.demand.observeEcho(now, seg.TSEcr)
		}
	}

	if l.other.silent() {
		return // the end is to hear nothing either
	}
	// The end must hear at once of a duplicate, a new hole or a filled one. Data
	// that only extends the latest SACK block can wait for the end of the batch.
	extendsBlock := !inOrder && l.sack && span.Start == in.outOfOrderEnd
	if !inOrder {
		in.outOfOrderEnd = span.End
	}
	l.ack.due = l.ack.due || span.End > in.received
	l.settleAcknowledgment(now)
	urgent := l.duplicateDue() || (!inOrder || hadHoles) && !extendsBlock
	if urgent || l.side == WAN && in.acknowledged.Sub(l.ack.shown) >= wanAckEvery {
		l.acknowledge(now)
	}
}

// makeRoom returns how much payload may be kept. It withdraws the window if there is
// no room for the stream's next n bytes.
func (l *leg) makeRoom(n cc.Bytes, inOrder bool) cc.Bytes {
	room := l.room(inOrder)
	if n <= room || !inOrder {
		return room
	}
	l.window.withdrawn = true
	if l.window.readerLags {
		return room
	}
	return max(room, l.engine.budget.overdraft())
}

// room returns how much payload there is memory for.
func (l *leg) room(inOrder bool) cc.Bytes {
	b := &l.engine.budget
	free := b.free()
	if l.window.readerLags {
		// What replaces bytes that the reader has taken costs nothing.
		free = min(free, max(b.freeForLaggards(), l.window.demand.trickleEdge.Sub(l.in.received)))
	}
	switch {
	case inOrder:
		return max(free, b.ration(l.other.out.queue.len()))
	case l.in.outOfOrder > 4*l.rcvWnd()+minCapacity:
		return 0 // tiny or overlapping segments cost many times the window that they fill
	default:
		return free
	}
}

// store hands payload to gVisor, and what is then in order to the other leg.
func (l *leg) store(now cc.Time, span sender.Range, payload []byte) {
	in, sink := &l.in, l.other
	l.endpoint.Deliver(now, wire.ACK, in.origin.number(span.Start), payload, &sink.out.queue)
	in.outOfOrder = l.endpoint.Reordered()
	l.charge()

	if n := sink.out.queue.end + l.endpoint.Unread() - cc.Bytes(in.received); n > 0 {
		in.received = in.received.Add(n)
		// An end that has filled its window stopped for us, not for want of data.
		sink.out.backlogged = l.blocked()
		sink.sender.Supply(now, n, sink.out.backlogged)
	}
}

// read moves up to n bytes that a filled hole has left in gVisor to the other leg's
// queue, and reports whether more wait. Moving a whole window would hold up the loop.
func (l *leg) read(n cc.Bytes) (more bool) {
	if l.endpoint == nil || l.endpoint.Unread() == 0 {
		return false
	}
	l.endpoint.Read(&l.other.out.queue, n)
	l.charge()
	return l.endpoint.Unread() > 0
}

// readAll must precede whatever can end the endpoint.
func (l *leg) readAll() { l.read(math.MaxInt64) }

// block returns a range of the inbound stream in sequence numbers.
func (l *leg) block(r sender.Range) wire.Block {
	return wire.Block{Start: l.in.origin.number(r.Start), End: l.in.origin.number(r.End)}
}
