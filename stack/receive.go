package stack

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// inbound is the stream from a leg's end.
type inbound struct {
	origin origin
	// received is how much payload has arrived in order. The FIN does not count.
	// acknowledged is how much of that we answer for, as settleAcknowledgment decides.
	received, acknowledged sender.Seq
	tail                   tail
	state                  streamState
	fin                    heldFIN
	// outOfOrder is the memory charged for data behind holes. The latest segment of
	// such data ended at outOfOrderEnd, and the furthest at furthest.
	outOfOrder              cc.Bytes
	outOfOrderEnd, furthest sender.Seq

	// RFC 7323's TS.Recent, and when it was set.
	tsRecentAt cc.Time
	tsRecent   uint32
	// heldInSilence is set while we hold data that the end repeated during a silence.
	heldInSilence bool
	// unansweredProbes counts up to touchTimeouts of those sent while the other end is out of touch.
	unansweredProbes uint8
	// When the end last sent an acceptable segment, one with payload, and one that we
	// had already acknowledged.
	heardAt, dataAt, duplicateAt cc.Time
}

// rcvNxt is the offset that we acknowledge.
func (in *inbound) rcvNxt() sender.Seq {
	if in.state == finAcknowledged {
		return in.received + 1
	}
	return in.acknowledged
}

// held returns how much has arrived in order that we do not acknowledge yet.
func (in *inbound) held() cc.Bytes { return in.received.Sub(in.acknowledged) }

// receiveControl leaves a RST or SYN to gVisor, which follows RFC 5961. It
// reports whether the end has reset the connection.
func (l *leg) receiveControl(now cc.Time, seg *wire.Segment) (reset bool) {
	start := l.in.origin.offset(seg.Seq, l.in.received)
	if seg.Has(wire.RST) && (start < l.ack.shown || start > l.window.edge+1) {
		l.engine.dropped[dropUnacceptable]++
		return false
	}
	// The end may or may not count what we have not acknowledged, its FIN included.
	if last := l.in.received; start == l.ack.shown || start == last || l.in.complete() && start == last+1 {
		start = max(last, l.in.rcvNxt())
	}
	l.readAll()
	verdict := l.endpoint.Deliver(now, seg.Flags&(wire.RST|wire.SYN), l.in.origin.number(start), nil, nil)
	if verdict == netstack.Reset {
		return true
	}
	l.engine.dropped[dropUnacceptable]++
	if verdict == netstack.Answer {
		l.acknowledge(now)
	}
	return false
}

// receive checks any other segment from the end, and takes it if it is acceptable.
func (l *leg) receive(now cc.Time, seg *wire.Segment) {
	start, sndUna := l.in.origin.offset(seg.Seq, l.in.received), l.sender.Acknowledged()
	span := sender.Range{Start: start, End: start.Add(cc.Bytes(len(seg.Payload)))}
	switch ack := l.out.origin.offset(seg.Ack, sndUna); {
	case !seg.Has(wire.ACK):
		l.engine.dropped[dropUnacceptable]++
	case ack > l.sender.Sent() || ack < max(0, sndUna.Add(-l.out.maxSndWnd)): // RFC 5961, 5.2
		l.challenge(now)
	case span.Start == l.in.rcvNxt()-1 && span.Len() <= 1 && !seg.Has(wire.FIN):
		l.receiveProbe(now)
	case span.Start > l.window.edge+1 || span.Start < l.in.received.Add(-2*netstack.MaxWindow):
		l.challenge(now)
	case l.failsPAWS(now, seg), span.End < l.ack.shown:
		l.receiveOld(now, seg, span)
	default:
		l.accept(now, seg, span, ack)
	}
}

// receiveOld answers a segment from the past, in case our acknowledgment was lost.
func (l *leg) receiveOld(now cc.Time, seg *wire.Segment, span sender.Range) {
	if span.Len() == 0 && !seg.Has(wire.FIN) {
		l.challenge(now)
		return
	}
	if span.End <= l.in.acknowledged {
		l.ack.dsack, l.in.duplicateAt = span, now
	} else {
		l.engine.dropped[dropUnacceptable]++
	}
	l.acknowledge(now)
}

// accept takes a segment that has passed every check, in the order of RFC 9293, 3.10.7.4.
func (l *leg) accept(now cc.Time, seg *wire.Segment, span sender.Range, ack sender.Seq) {
	l.in.heardAt, l.in.unansweredProbes = now, 0
	l.noteTimestamp(now, seg, span)
	l.other.out.marking = seg.Marking
	l.other.answerKeepalive()
	l.receiveAck(now, seg, ack)
	if l.outOfTouch() {
		l.sender.Retry(now)
		l.out.sweep.resumeAt = now.Add(answeredRest)
	}
	if l.other.endHasReset() {
		if span.Len() > 0 && span.End > l.in.received {
			l.conn.onWriteAfterReset()
		}
		return
	}
	if seg.Has(wire.CWR) {
		l.ack.echoECE = false
	}
	if seg.Has(wire.URG) && seg.Urgent > 0 {
		l.other.out.sndUp = max(l.other.out.sndUp, span.Start+sender.Seq(seg.Urgent))
	}
	if span.Len() > 0 {
		l.receiveData(now, seg, span)
	}
	if seg.Has(wire.FIN) {
		l.receiveFIN(now, span.End)
	}
	l.settleFIN(now)
}

// receiveAck tells the sender what the end has, and frees that much of the queue.
func (l *leg) receiveAck(now cc.Time, seg *wire.Segment, cumulative sender.Seq) {
	out := &l.out
	ack := sender.Ack{
		Cumulative: cumulative, Window: cc.Bytes(seg.Window) << l.sndWindShift,
		Marked: seg.Has(wire.ECE), Piggybacked: len(seg.Payload) > 0 || seg.Has(wire.FIN),
	}
	out.sndWnd, out.maxSndWnd = ack.Window, max(out.maxSndWnd, ack.Window)
	var blocks [header.TCPMaxSACKBlocks]sender.Range
	if l.sack {
		for i, b := range seg.SACK() {
			blocks[i] = sender.Range{Start: out.origin.offset(b.Start, cumulative), End: out.origin.offset(b.End, cumulative)}
		}
		ack.SACK = blocks[:len(seg.SACK())]
	}
	l.sender.OnAck(now, &ack)
	out.queue.discard(cc.Bytes(l.sender.Acknowledged()))
	if out.backlogged && l.sender.Drained() && !l.other.blocked() {
		// A round trip has passed with the source's window open, so it has no more.
		out.backlogged = false
		l.sender.Supply(now, 0, false)
	}
}
