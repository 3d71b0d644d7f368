package relay

import (
	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/internal/wire"
)

// burstsPerTurn keeps one flow from holding up the others and its own ACKs.
const burstsPerTurn = 8

// outbound is a leg's view of the stream to its end.
type outbound struct {
	sendOrigin origin
	sender     *sender.Sender
	queue      byteQueue
	// backlogged is set while the other leg's end waits for window.
	backlogged bool
	// marking is that of the other end's latest packet.
	marking wire.Marking
	// urgentEnd is the offset after the latest urgent byte.
	urgentEnd    sender.Seq
	widestWindow cc.Bytes
	// endShut is set if the end's latest window was zero.
	endShut bool
	// resetFlags keep the kind of a reset that is passed on.
	resetFlags wire.Flags
	// retriedAt is the time of the latest retransmission or window probe.
	retriedAt cc.Time
}

// transmit sends what the sender allows, and returns when it will have more.
func (l *leg) transmit() cc.Time {
	if l.dead {
		return never
	}
	l.agePathMTU()
	for range burstsPerTurn {
		now := l.engine.Clock()
		t, ok := l.sender.Next(now)
		if !ok {
			deadline, _ := l.sender.Deadline()
			return deadline
		}
		if t.Retransmission || t.Start < l.sender.Acknowledged() {
			l.retriedAt = now
		}
		// Every segment of a burst would repeat the first one's urgent pointer.
		for t.Start < l.urgentEnd && t.Len() > t.MSS {
			first := t
			first.End, first.FIN, first.Push = t.Start.Add(t.MSS), false, false
			l.sendBurst(now, &first)
			t.Start, t.CWR = first.End, false
		}
		l.sendBurst(now, &t)
	}
	return l.engine.Clock()
}

func (l *leg) sendBurst(now cc.Time, t *sender.Transmission) {
	seg, ok := l.header(now, wire.ACK, t.Start)
	if !ok {
		return
	}
	if t.FIN {
		seg.Flags |= wire.FIN
	}
	if t.Push {
		seg.Flags |= wire.PSH
	}
	if t.CWR {
		seg.Flags |= wire.CWR
	}
	if distance := l.urgentEnd - t.Start; distance > 0 && t.Len() > 0 {
		seg.Flags, seg.Urgent = seg.Flags|wire.URG, uint16(min(distance, 0xffff))
	}
	if l.ecn && t.Len() > 0 && !t.Retransmission {
		seg.ECN = wire.ECT0
	}
	// SACK blocks go in a segment of their own, so that data fills the MSS. An
	// end would not read the acknowledgment in a probe or in data that it has.
	if len(seg.SACK()) == 0 && !t.Retransmission && (t.Len() > 0 || t.FIN) {
		l.ackDue = false
	}
	seg.ClearSACK()
	l.engine.sendData(l.side, seg, &l.queue, cc.Bytes(t.Start), t.Len(), t.MSS)
}

// header returns gVisor's header with what only the leg knows: the window, the
// ECN echo and the other end's marking.
func (l *leg) header(now cc.Time, flags wire.Flags, at sender.Seq) (*wire.Segment, bool) {
	if l.echoMark {
		flags |= wire.ECE
	}
	seg, ok := l.endpoint.Header(now, flags, l.sendOrigin.number(at))
	if ok {
		seg.Marking, seg.Window = l.marking, l.advertise()
		l.acknowledged = l.received
	}
	return seg, ok
}

// acknowledge sends an acknowledgment now.
func (l *leg) acknowledge(now cc.Time) {
	if seg, ok := l.header(now, wire.ACK, l.sender.Position()); ok {
		if l.sack && l.duplicate.Len() > 0 {
			seg.ReportDuplicate(l.block(l.duplicate))
		}
		l.engine.send(l.side, seg)
	}
	l.ackDue, l.duplicate = false, sender.Range{}
}

// sendProbe sends a keepalive.
func (l *leg) sendProbe(now cc.Time) {
	if seg, ok := l.header(now, wire.ACK, l.sender.Acknowledged()-1); ok {
		l.engine.send(l.side, seg)
	}
}
