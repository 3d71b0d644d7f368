package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// When an end stops answering, we fall silent towards the other, whose own timers then
// decide whether to go on. If that lasts, the answers may be going round us, straight to
// the other end. So we become a wire: we pass its data on, and sweep what only we have.

const (
	// touchTimeouts in a row are more than congestion commonly causes.
	touchTimeouts = 3
	// minWrapTime is how long 10 Gbit/s takes to use all sequence numbers.
	minWrapTime = 3400 * time.Millisecond
)

// silent reports whether the end has let a retransmission timeout pass, and acknowledged
// nothing since. A proxy that holds our FIN is not silent while it answers.
func (l *leg) silent() bool {
	return l.sender.Timeouts() > 0 && (l.out.queue.len() > 0 || l.in.heardAt < l.out.retriedAt)
}

// outOfTouch reports whether the end has been silent for several timeouts, or for one
// if its packets go round us.
func (l *leg) outOfTouch() bool {
	return (l.sender.Timeouts() >= touchTimeouts || l.detoured()) && l.silent()
}

// mayHaveWrapped reports whether the ends could have gone on without us until our
// sequence numbers came round again. With no timestamps to tell it apart (RFC 7323, 5),
// what we hold would then pass for new data. So the end gets only probes until one of
// the two answers.
func (l *leg) mayHaveWrapped(now cc.Time) bool {
	source := l.other
	if l.timestamps || !l.outOfTouch() || l.in.heardAt >= l.out.retriedAt || source.in.complete() || source.endHasReset() {
		return false
	}
	since := max(l.in.heardAt, source.in.heardAt)
	if source.in.acknowledged > l.sender.Sent() { // only a sweep can let the stream go on
		if l.out.sweep.firstEndedAt == never {
			return false
		}
		since = max(since, l.out.sweep.firstEndedAt)
	}
	// A round trip moves the stream on by at most the largest window.
	rounds := 1<<(16-l.sndWindShift) - 1
	return now.Sub(since) > max(time.Duration(rounds)*l.conn.legs[WAN].sender.MinRTT(), minWrapTime)
}

// askSource follows a retry to an end that is out of touch. It asks whether the other
// end's packets still cross us.
func (l *leg) askSource(now cc.Time) {
	source := l.other
	if source.endHasReset() {
		return
	}
	source.in.unansweredProbes = min(source.in.unansweredProbes+1, touchTimeouts)
	if source.side == WAN { // refreshRoute probes the application
		source.sendProbe(now)
	}
}

// unheard reports whether neither end answers us. Either a reset would reach neither, or
// their packets go round us, and it would break a connection that works.
func (c *connection) unheard() bool {
	unheard := func(l *leg) bool {
		return l.in.heardAt < l.out.retriedAt && l.other.in.unansweredProbes == touchTimeouts
	}
	return c.reset.state == notReset && (unheard(c.legs[LAN]) || unheard(c.legs[WAN]))
}

// windowInSilence returns the window that lets the end have data outstanding while the
// other end is silent. At a shut window it would wait for ever.
func (l *leg) windowInSilence() cc.Bytes {
	if !l.other.silent() || l.other.sender.WindowShut() {
		return 0
	}
	return max(0, 2*(l.fullMSS()+l.unit())-l.in.held())
}

// relay passes data or a FIN that we have not acknowledged on to an end that is out of touch.
// One whose packets go round us gets the acknowledgments too.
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
	fresh := end > start && end > in.rcvNxt()
	if stray || !fresh && !sink.detoured() {
		return
	}
	if fresh {
		s.pastWindow += max(0, end.Sub(max(start, s.relayedTo, l.window.edge)))
		s.relayedTo, sink.resync.reach = max(s.relayedTo, end), max(sink.resync.reach, end)
		sink.sender.Retry(now)
		sink.sender.ExpectCopies(now)
	}
	l.conn.forward(l.side, p)
}

// answeredDirectly reports whether the end has sent much past any window of ours. Only
// an acknowledgment from the other end can have let it, and TCP takes a window only
// from one that is as new as ours. So the other end has all that we acknowledged.
func (l *leg) answeredDirectly() bool { return l.other.out.sweep.pastWindow > 2*minCapacity }

// giveUp ends the flow because the leg's end is dead. If the other end has had data
// outstanding all this time, its own timers have dealt with that, and it needs no reset.
func (c *connection) giveUp(dead *leg, cause error) {
	if source := &dead.other.in; source.held() > 0 || source.state == finHeld {
		c.close(cause)
	} else {
		c.Abort(cause)
	}
}
