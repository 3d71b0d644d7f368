package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// We acknowledge a FIN only when the other end has. So an application that waits for
// that, as with SO_LINGER, still knows that its data has arrived. The FIN's sender
// sees no progress meanwhile, which bounds the wait while the other end is answering.
const (
	// maxFINHold is well within the 100 s or so for which Linux repeats a FIN.
	maxFINHold = 30 * time.Second
	// maxFINHoldWhileDelivering applies while the other end keeps taking data. Past
	// it, the sender's TCP_USER_TIMEOUT could end a flow that is healthy.
	maxFINHoldWhileDelivering = 2 * time.Second
)

// streamState is how far an inbound stream has come towards its end.
//
//	           receiveFIN                completeStream          acknowledgeFIN
//	streamOpen ---------> finOutOfOrder --------------> finHeld --------------> finAcknowledged
//	           <---------                                  ^ blockFIN, unblockFIN      ^
//	           discardFIN                                  +-------> finBlocked -------+
type streamState int

const (
	streamOpen    streamState = iota
	finOutOfOrder             // the FIN has come, but not all the data before it
	finHeld                   // all has come, and the FIN waits for the other end
	// finBlocked is finHeld, after the other end has shut its window. We show the
	// FIN's sender a shut window too, since Linux never gives up on one of those.
	finBlocked
	finAcknowledged
)

// heldFIN is a FIN that we have seen.
type heldFIN struct {
	at    sender.Seq
	until cc.Time
	// delivering is the time for which the other end has been taking data since the
	// stream was complete.
	delivering time.Duration
	progress   progress
}

// progress is when an end's acknowledgments last advanced, and how far.
type progress struct {
	at cc.Time
	to sender.Seq
}

// observe returns the time since the advance before, if the sink's end has advanced.
func (p *progress) observe(now cc.Time, sink *leg) time.Duration {
	acknowledged := sink.sender.Acknowledged()
	if acknowledged <= p.to {
		return 0
	}
	gap := now.Sub(p.at)
	*p = progress{now, acknowledged}
	return gap
}

// complete reports whether the FIN and all before it have arrived.
func (in *inbound) complete() bool { return in.state >= finHeld }

// receiveFIN notes a FIN at an offset, or answers one that is repeated.
func (l *leg) receiveFIN(now cc.Time, at sender.Seq) {
	in := &l.in
	if !in.complete() && at >= in.received && at <= l.window.edge {
		in.state, in.fin.at = finOutOfOrder, at
		if at == in.received {
			return // settleFIN holds it, and nothing is to be said yet
		}
	}
	l.ack.due = l.ack.due || in.state == finAcknowledged || !l.other.silent()
	if in.state == finAcknowledged {
		in.duplicateAt = now
	}
}

// settleFIN decides a FIN that was out of order, once the stream has reached it.
func (l *leg) settleFIN(now cc.Time) {
	switch in := &l.in; {
	case in.state != finOutOfOrder:
	case in.received == in.fin.at:
		l.completeStream(now)
	case in.received > in.fin.at:
		l.discardFIN()
	}
}

// discardFIN forgets a FIN that the stream has gone past, so it was a stray.
func (l *leg) discardFIN() { l.in.state = streamOpen }

// completeStream passes the FIN on, and starts to hold its acknowledgment.
func (l *leg) completeStream(now cc.Time) {
	l.in.state = finHeld
	l.in.fin.until, l.in.fin.progress = now.Add(maxFINHold), progress{now, l.other.sender.Acknowledged()}
	l.other.sender.Close()
}

func (l *leg) blockFIN() { l.in.state = finBlocked }

func (l *leg) unblockFIN() { l.in.state, l.ack.due = finHeld, true }

func (l *leg) acknowledgeFIN(now cc.Time) {
	l.endpoint.Deliver(now, wire.FIN|wire.ACK, l.in.origin.number(l.in.received), nil, nil)
	l.in.state, l.in.acknowledged, l.ack.due = finAcknowledged, l.in.received, true
}

// holdFIN acknowledges a held FIN if it is time, and else returns when it will be.
func (l *leg) holdFIN(now cc.Time) cc.Time {
	fin, sink := &l.in.fin, l.other
	if l.in.state != finHeld && l.in.state != finBlocked || l.conn.reset.state != notReset {
		return never
	}
	if sink.out.sndWnd == 0 {
		l.blockFIN()
	}
	if sink.silent() {
		if l.in.state == finBlocked && sink.out.sndWnd > 0 {
			l.unblockFIN()
		}
		return never // its sender's own timers decide
	}
	// One long pause does not count as delivering.
	fin.delivering += min(fin.progress.observe(now, sink), maxFINHoldWhileDelivering/2)
	if now < fin.until && fin.delivering < maxFINHoldWhileDelivering && !sink.sender.Finished() {
		return fin.until
	}
	l.acknowledgeFIN(now)
	return never
}
