package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Each leg sends the latest timestamp that the other end has really sent, and never
// runs a clock of its own. Clocks drift, and an end that had seen ours ahead of the
// real one would drop the real one's packets once we had left.
//
// A timestamp can so be repeated for a long time, and its echo says little about
// when a segment was sent. The sender is given none, and undoes by D-SACK and F-RTO.

// timestampLifetime is how long TS.Recent is good for PAWS: half the wrap of a
// clock that counts microseconds, as Linux's can.
const timestampLifetime = 2147 * time.Second

// failsPAWS reports whether a segment's timestamp is older than one that we have
// seen (RFC 7323, 5). Like Linux, it tolerates one tick, and does not compare
// with the zero that some stacks send in the handshake.
func (l *leg) failsPAWS(now cc.Time, seg *wire.Segment) bool {
	in := &l.in
	return l.timestamps && seg.Timestamped && in.tsRecent != 0 &&
		int32(in.tsRecent-seg.TSVal) > 1 && now.Sub(in.tsRecentAt) < timestampLifetime
}

// noteTimestamp takes the timestamp of an acceptable segment: to echo (RFC 7323, 4.3),
// and for the other leg to send.
func (l *leg) noteTimestamp(now cc.Time, seg *wire.Segment, span sender.Range) {
	if !l.timestamps || !seg.Timestamped {
		return
	}
	l.other.passTimestamp(now, seg)
	lastAckSent := l.ack.lastAckSent
	if l.in.complete() {
		lastAckSent++ // the end's segments start after its FIN
	}
	// Echoing the first copy of held data tells its sender that the second was needless (RFC 3522).
	repeatsHeldData := span.Len() > 0 && span.End <= l.in.received && span.End > l.ack.shown
	if span.Start <= lastAckSent && !repeatsHeldData {
		l.in.tsRecent, l.in.tsRecentAt = seg.TSVal, now
	}
	l.in.heldInSilence = l.other.silent() && repeatsHeldData || l.in.heldInSilence && l.in.held() > 0
}

// tsEcr returns what to echo. The time for which data was held in a silence is no round
// trip, and would stretch its sender's timeout. Zero gives no sample.
func (in *inbound) tsEcr() uint32 {
	if in.heldInSilence {
		return 0
	}
	return in.tsRecent
}

// passTimestamp has the leg send the timestamp of a segment from the other end, if it is later.
func (l *leg) passTimestamp(now cc.Time, seg *wire.Segment) {
	outdated := l.out.tsVal == 0 || now.Sub(l.other.in.tsRecentAt) >= timestampLifetime
	if seg.Timestamped && (outdated || int32(seg.TSVal-l.out.tsVal) > 0) {
		l.out.tsVal = seg.TSVal
	}
}

// echoTimer measures the round trip to an end that only sends: from our first use of
// a timestamp to the first data that echoes it.
type echoTimer struct {
	tsVal  uint32
	sentAt cc.Time // never while nothing is being timed
}

func (t *echoTimer) sent(now cc.Time, tsVal uint32) {
	if t.sentAt == never && tsVal != t.tsVal {
		*t = echoTimer{tsVal, now}
	}
}

func (t *echoTimer) echoed(now cc.Time, tsEcr uint32) (rtt time.Duration, ok bool) {
	if t.sentAt == never || int32(tsEcr-t.tsVal) < 0 {
		return 0, false
	}
	rtt, t.sentAt = now.Sub(t.sentAt), never
	return rtt, true
}
