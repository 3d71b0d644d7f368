package stack

import (
	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// burstsPerTurn keeps one flow from holding up the others and its own ACKs.
const burstsPerTurn = 8

// outbound is the stream to a leg's end.
type outbound struct {
	origin origin
	queue  byteQueue
	// backlogged is set while the stream's writer has more, and waits for our window.
	backlogged bool
	// marking and tsVal are those of the other end's latest packet.
	marking wire.Marking
	tsVal   uint32
	// debt is as the owner was last told it.
	debt Debt
	// sndUp is the offset after the latest urgent byte.
	sndUp sender.Seq
	// sndWnd is the end's latest window, and maxSndWnd its largest (RFC 5961, 5.2).
	sndWnd, maxSndWnd cc.Bytes
	// retriedAt is the time of the latest retransmission or window probe.
	retriedAt cc.Time
	hostQueue hostQueue
	sweep     sweep
}

// transmit sends what the sender allows, and returns when it will have more.
func (l *leg) transmit() cc.Time {
	if l.endHasReset() {
		return never
	}
	l.agePathMTU()
	for range burstsPerTurn {
		now := l.engine.now()
		if until := l.awaitHostQueue(now); until != never {
			return until
		}
		t, ok := l.sender.Next(now)
		if !ok {
			deadline, _ := l.sender.Deadline()
			return deadline
		}
		wrapped := l.mayHaveWrapped(now) // first, since it asks whether the last retry was answered
		if t.Retransmission || t.Start < l.sender.Acknowledged() {
			if l.out.retriedAt = now; l.outOfTouch() {
				l.askSource(now)
			}
		}
		if wrapped {
			l.sendProbe(now)
			continue
		}
		l.sendBurst(now, t)
	}
	return l.engine.now()
}

// sendBurst sends urgent data a segment at a time. In one frame, every segment would
// repeat the first one's urgent pointer.
func (l *leg) sendBurst(now cc.Time, t sender.Transmission) {
	for size := l.segmentSize(t.MSS); t.Start < l.out.sndUp && t.Len() > size; {
		first := t
		first.End, first.FIN, first.Push = t.Start.Add(size), false, false
		l.sendFrame(now, &first)
		t.Start, t.CWR = first.End, false
	}
	l.sendFrame(now, &t)
}

func (l *leg) sendFrame(now cc.Time, t *sender.Transmission) {
	l.other.read(cc.Bytes(t.End) - l.out.queue.end)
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
	if distance := l.out.sndUp - t.Start; distance > 0 && t.Len() > 0 {
		seg.Flags, seg.Urgent = seg.Flags|wire.URG, uint16(min(distance, 0xffff))
	}
	if l.ecn && t.Len() > 0 && !t.Retransmission {
		seg.ECN = wire.ECT0
	}
	// New data carries the acknowledgment that is due. A retransmission or a probe
	// does not, since the end may discard it unread. SACK blocks always go in a
	// segment of their own, so that data can fill the MSS.
	if len(seg.SACK()) == 0 && !t.Retransmission && (t.Len() > 0 || t.FIN) {
		l.ack.due = false
	}
	seg.ClearSACK()
	l.engine.frameData(seg, &l.out.queue, cc.Bytes(t.Start), t.Len(), l.segmentSize(t.MSS))
	if !l.traceBurst(now, t) {
		l.engine.write(l.side)
	}
}

// header returns gVisor's header with what only the leg knows: the acknowledgment,
// the window, the timestamps, the ECN echo and the other end's marking.
func (l *leg) header(now cc.Time, flags wire.Flags, at sender.Seq) (*wire.Segment, bool) {
	if l.conn.rouse(now) != nil || l.endpoint == nil {
		return nil, false // it could not be made again, and the flow is ending
	}
	if l.ack.echoECE {
		flags |= wire.ECE
	}
	l.settleAcknowledgment(now)
	seg, ok := l.endpoint.Header(now, flags, l.out.origin.number(at))
	if ok {
		if l.in.held() > 0 {
			seg.Ack = l.in.origin.number(l.in.acknowledged)
			seg.ClearSACK() // the held data would look lost
		}
		wasShut, wasBlocked := l.window.shut, l.blocked()
		seg.Marking, seg.Window = l.out.marking, l.advertise(now)
		// The segment may be one that the end discards unread, so the news stays due.
		l.ack.due = l.ack.due || l.ack.shown < l.in.acknowledged || wasShut && !l.window.shut || wasBlocked && !l.blocked()
		l.ack.shown, l.ack.lastAckSent = l.in.acknowledged, l.in.received
		seg.TSVal, seg.TSEcr = l.out.tsVal, l.in.tsEcr()
		l.window.demand.echo.sent(now, seg.TSVal)
		l.other.recordDebt()
	}
	return seg, ok
}
