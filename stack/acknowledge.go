package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// challengeInterval spaces the answers to unacceptable segments, as Linux's
// tcp_invalid_ratelimit does, so that two confused ends cannot storm.
const challengeInterval = 500 * time.Millisecond

// acknowledger is what a leg has told its end of the inbound stream, and has yet to.
type acknowledger struct {
	// shown is our latest acknowledgment, without the FIN. lastAckSent is how much had
	// arrived by then, and stands for RFC 7323's Last.ACK.sent.
	shown, lastAckSent sender.Seq
	// dsack is a duplicate for the next acknowledgment to report (RFC 2883).
	dsack sender.Range
	// due asks for an acknowledgment when the batch of frames ends.
	due bool
	// echoECE is set from a congestion mark until the end's CWR (RFC 3168, 6.1.3).
	echoECE      bool
	challengedAt cc.Time
	// keepalive is the end's own, which we pass on.
	keepalive relayedKeepalive
}

func (l *leg) ackHeader(now cc.Time) (*wire.Segment, bool) {
	return l.header(now, wire.ACK, l.sender.Position())
}

// duplicateDue reports whether there is a duplicate to report. One among the held data
// must wait, since its block would read as a SACK.
func (l *leg) duplicateDue() bool {
	d := l.ack.dsack
	return d.Len() > 0 && (d.End <= l.in.acknowledged || d.Start > l.in.received)
}

// ackDue reports whether the end is to be told something when the batch of frames ends.
func (l *leg) ackDue(now cc.Time) bool {
	return l.ack.due || l.ack.shown < l.in.acknowledged || l.duplicateDue() || !l.other.endHasReset() && l.windowUpdateDue(now)
}

// acknowledge sends an acknowledgment now.
func (l *leg) acknowledge(now cc.Time) {
	seg, ok := l.ackHeader(now)
	if l.duplicateDue() {
		if ok && l.sack {
			seg.ReportDuplicate(l.block(l.ack.dsack))
		}
		l.ack.dsack = sender.Range{}
	}
	if l.ack.due = false; ok {
		l.engine.send(l.side, seg)
	}
}

// challenge drops a segment, and tells the end what we expect instead (RFC 5961).
func (l *leg) challenge(now cc.Time) {
	l.engine.dropped[dropUnacceptable]++
	if l.ack.challengedAt == never || now.Sub(l.ack.challengedAt) >= challengeInterval {
		l.ack.challengedAt = now
		l.acknowledge(now)
	}
}
