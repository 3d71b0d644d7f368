package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// When an end stops answering, we fall silent towards the other, whose own timers then
// decide whether to go on. If that lasts, the answers may be going round us, straight to
// the other end. So we become a wire: we pass its data on, and send once what only we have.

const (
	// touchTimeouts in a row are more than congestion commonly causes.
	touchTimeouts = 3
	// A sweep sends two segments in each round trip, or else a sweepSteps'th of its data.
	sweepSteps    = 64
	minSweepPause = 10 * time.Millisecond
)

// silent reports whether the end has let a retransmission timeout pass, and acknowledged
// nothing since. A proxy that holds our FIN is not silent while it answers.
func (l *leg) silent() bool {
	return l.sender.Timeouts() > 0 && (l.out.queue.len() > 0 || l.in.heardAt < l.out.retriedAt)
}

// outOfTouch reports whether the end has been silent for several timeouts.
func (l *leg) outOfTouch() bool { return l.sender.Timeouts() >= touchTimeouts && l.silent() }

// windowInSilence returns the window that lets the end have data outstanding while the
// other end is silent. At a shut window it would wait for ever.
func (l *leg) windowInSilence() cc.Bytes {
	if !l.other.silent() || l.other.sender.WindowShut() {
		return 0
	}
	return max(0, 2*(l.sender.MSS()+l.unit())-l.in.held())
}

// relay passes data or a FIN that we have not acknowledged on to an end that is out of touch.
func (l *leg) relay(now cc.Time, p *wire.Packet) {
	in, sink := &l.in, l.other
	start := in.origin.offset(p.Seq, in.received)
	end := start.Add(cc.Bytes(len(p.Payload)))
	if p.Has(wire.FIN) {
		end++
	}
	// Its acknowledgment may be of data that went round us, and it may be past our
	// window. In all else it must be acceptable.
	s, sndUna := &sink.out.sweep, l.sender.Acknowledged()
	stray := !p.Has(wire.ACK) || l.out.origin.offset(p.Ack, sndUna) < sndUna.Add(-l.out.maxSndWnd) ||
		l.failsPAWS(now, &p.Segment) || start > max(l.window.edge, s.relayedTo).Add(minCapacity)
	if stray || end == start || end <= in.rcvNxt() {
		return
	}
	s.pastWindow += max(0, end.Sub(max(start, s.relayedTo, l.window.edge)))
	s.relayedTo, sink.resync.reach = max(s.relayedTo, end), max(sink.resync.reach, end)
	sink.sender.Retry(now)
	sink.sender.ExpectCopies(now)
	l.conn.forward(l.side, p)
}

// answeredDirectly reports whether the end has sent much past any window of ours. Only
// an acknowledgment from the other end can have let it, and TCP takes a window only
// from one that is as new as ours. So the other end has all that we acknowledged.
func (l *leg) answeredDirectly() bool { return l.other.out.sweep.pastWindow > 2*minCapacity }

// sweep is the sending, without waiting for acknowledgments, of all that an end which
// is out of touch may lack. It happens once in a silence.
type sweep struct {
	// The sweep is at next, and goes on at resumeAt, which is never until it begins.
	next     sender.Seq
	resumeAt cc.Time
	// mss is that from before the silence, in which the sender tries ever smaller segments.
	mss cc.Bytes
	// relayedTo is how far the other end's own packets have been passed on.
	// So much of them lay past our window.
	relayedTo  sender.Seq
	pastWindow cc.Bytes
}

// sweepOn sends what is due of a sweep, and returns when there will be more.
func (l *leg) sweepOn(now cc.Time) cc.Time {
	s, end := &l.out.sweep, sender.Seq(l.out.queue.end)
	// An end that we hear from has no other way to answer.
	if !l.outOfTouch() || l.endHasReset() || s.resumeAt != never && l.in.heardAt.Add(l.sweepPause()) > s.resumeAt {
		if !l.silent() {
			*s = sweep{mss: l.sender.MSS()}
		}
		return never
	}
	if s.resumeAt == never {
		s.next, s.resumeAt = l.sender.Acknowledged().Add(l.sender.MSS()), now // the timer sends the first segment
	}
	if s.next >= end {
		return never
	}
	if now >= s.resumeAt {
		mss := min(max(s.mss, l.sender.MSS()), l.mss())
		for until := min(end, s.next.Add(max(2*mss, l.out.queue.len()/sweepSteps))); s.next < until; {
			burst := sender.Range{Start: s.next, End: min(until, s.next.Add(min(cc.MaxBurst, maxBurstSegments*mss)))}
			l.sendBurst(now, &sender.Transmission{Range: burst, MSS: mss, Retransmission: true})
			s.next = burst.End
		}
		l.sender.ExpectCopies(now)
		l.resync.reach, s.resumeAt = max(l.resync.reach, s.next), now.Add(l.sweepPause())
	}
	return s.resumeAt
}

func (l *leg) sweepPause() time.Duration { return max(l.sender.SmoothedRTT(), minSweepPause) }

// giveUp ends the flow because the leg's end is dead. If the other end has had data
// outstanding all this time, its own timers have dealt with that, and it needs no reset.
func (c *connection) giveUp(dead *leg, cause error) {
	if source := &dead.other.in; source.held() > 0 || source.state == finHeld {
		c.close(cause)
	} else {
		c.Abort(cause)
	}
}
