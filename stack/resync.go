package stack

import (
	"fmt"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// resyncInterval exceeds the 500 ms that Linux leaves between its answers to probes.
	resyncInterval = 600 * time.Millisecond
	// doubtDelay gives an end that is talking the chance to settle a doubt unasked.
	doubtDelay = 10 * time.Millisecond
)

// resync is a leg's recovery from a time when packets went round the proxy. Both
// legs keep the ends' sequence numbers, so the ends took each other's data then.
// An end may now acknowledge bytes that we never sent it, and we must skip them.
type resync struct {
	// since is when the packets came back to us. It is never once the end has told
	// us where it stands. Until then we probe it, next at probeAt.
	since, probeAt cc.Time
	// doubtSince is set from an acknowledgment of data that we never sent, while we
	// have not been told of a detour, until the end's next acceptable segment. We
	// probe it then too. If its answers bear the first one out, there was a detour.
	doubtSince cc.Time
	// reach is the edge of the end's window at that time. The end may hold data
	// up to there, behind a hole that we have yet to fill.
	reach sender.Seq
	// reachAtJoin is that edge when we joined the flow. If the other end was resending
	// then, it may have sent up to there before we came.
	reachAtJoin sender.Seq
	// foundAt is when we last found a detour by ourselves.
	foundAt cc.Time
	// missed is how much of the end's own stream went round us.
	missed cc.Bytes
}

// Resync says that the flow's packets have gone round the engine, and no longer do.
func (f *Flow) Resync() {
	if c, ok := f.phase.(*connection); ok {
		now := f.engine.now()
		for _, l := range c.legs {
			l.resync.since, l.resync.probeAt = now, now
		}
		f.engine.wake(f)
	}
}

// detoured reports whether the end's packets seem to go round us: the other end has data
// from it that we never saw, and we have not heard it since. Its stream is then the ends'
// own business. We pass the other end's acknowledgments on, and send none ourselves.
func (l *leg) detoured() bool { return l.in.heardAt < l.other.resync.foundAt }

// bypassed reports whether a detour has lasted for long enough that we should leave.
func (l *leg) bypassed() bool {
	return l.detoured() && l.resync.probeAt.Sub(l.other.resync.foundAt) > resyncInterval+2*l.sender.SmoothedRTT() || l.other.answeredDirectly()
}

// askPosition probes the end when that is due, and returns when it next will be.
func (l *leg) askPosition(now cc.Time) cc.Time {
	r := &l.resync
	since := max(r.since, r.doubtSince)
	if since == never || l.endHasReset() {
		return never
	}
	if now >= r.probeAt {
		// The end may have seen later timestamps than we have, and Linux ignores a probe
		// with an old one.
		if seg, ok := l.probeHeader(now); ok {
			seg.Timestamped = false
			l.engine.send(l.side, seg)
		}
		r.probeAt = now.Add(max(resyncInterval, now.Sub(since)/2))
	}
	return r.probeAt
}

// doubt takes an acknowledgment of data that we never sent, and reports whether the
// end has kept to it for so long after our probe. A single one may be a stray or a
// forgery (RFC 5961, 5), which the answer to the probe then contradicts.
func (l *leg) doubt(now cc.Time, patience time.Duration) (confirmed bool) {
	r := &l.resync
	if r.doubtSince == never {
		r.doubtSince, r.probeAt = now, now.Add(doubtDelay)
	}
	if now.Sub(r.doubtSince) < doubtDelay+patience {
		return false
	}
	r.doubtSince = never
	return true
}

// mayPrecedeJoin reports whether a segment may acknowledge data from before we joined.
// It must be as hard to forge as one that the other end would take (RFC 5961, 5.2).
func (l *leg) mayPrecedeJoin(seg *wire.Segment, ack sender.Seq) bool {
	start := l.in.origin.offset(seg.Seq, l.in.received)
	return ack <= l.resync.reachAtJoin && start >= l.in.acknowledged && start <= l.window.edge
}

// catchUp believes an acknowledgment of data that we never sent, if that data
// can have gone round us. At any other time such a segment is dropped.
func (l *leg) catchUp(now cc.Time, seg *wire.Segment) error {
	r := &l.resync
	if !seg.Has(wire.ACK) {
		return nil
	}
	ack := l.out.origin.offset(seg.Ack, l.sender.Acknowledged())
	// After a detour of over 2 GiB, an acknowledgment looks impossibly old.
	wrapped := ack < l.sender.Acknowledged().Add(-l.out.maxSndWnd)
	if wrapped {
		ack += 1 << 32
	}
	expected := r.since != never || l.other.detoured()
	if ack > l.sender.Sent() || expected {
		l.sender.ExpectCopies(now)
	}
	switch {
	case ack <= l.sender.Sent():
		r.doubtSince = never
	case !wrapped && (expected || ack <= r.reach):
	case l.mayPrecedeJoin(seg, ack) && l.doubt(now, l.sender.MinRTT()):
		r.reach = max(r.reach, r.reachAtJoin)
	case l.doubt(now, resyncInterval+l.sender.SmoothedRTT()):
		l.conn.Resync()
		r.foundAt = now
	default:
		return nil
	}
	if expected || r.since != never {
		l.other.passTimestamp(now, seg)                                         // its data may be too far ahead to be acceptable yet
		r.reach = max(r.reach, ack.Add(cc.Bytes(seg.Window)<<l.sndWindShift)+1) // a FIN needs no window
		// By now all that was on its way when the packets came back has arrived.
		if now.Sub(r.since) >= resyncInterval+2*l.sender.SmoothedRTT() {
			r.since = never
		}
	}
	if ack <= l.sender.Sent() || ack > r.reach {
		return nil
	}
	source, dataEnd := l.other, ack
	source.readAll()
	if source.in.state != streamOpen {
		dataEnd = min(ack, source.in.fin.at)
	}
	if dataEnd > source.in.received {
		if err := source.skipTo(now, dataEnd); err != nil {
			return fmt.Errorf("catch up with data that went direct: %w", err)
		}
	}
	source.window.demand.skip(l.sender.Skip(now, ack, cc.Bytes(seg.Window)<<l.sndWindShift))
	l.out.queue.discard(cc.Bytes(l.sender.Acknowledged()))
	return nil
}

// skipTo moves the stream from the leg's end on to an offset that the other end
// has acknowledged. Data held behind holes is dropped, and the end resends it.
func (l *leg) skipTo(now cc.Time, offset sender.Seq) error {
	missed := offset.Sub(l.in.received)
	l.in.received, l.window.edge, l.ack.due = offset, max(l.window.edge, offset), true
	l.resync.missed += missed
	l.other.out.queue.restart(cc.Bytes(offset))
	l.other.sender.Supply(now, missed, false)
	l.settleFIN(now)
	if l.endHasReset() {
		return nil
	}
	l.endpoint.Close()
	l.in.outOfOrder = 0
	return l.establish(now)
}
