package stack

import (
	"cmp"
	"slices"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

// Left is the cause of a flow that was given back to the kernel, and goes on there.
// Its value is the reason.
type Left string

func (l Left) Error() string { return "left to the kernel: " + string(l) }

// LeftPolicy is the owner's reason for leaving a flow whose route has gone. If its
// handshake was rewritten, the flow is not closed but becomes Bridged, until SetPolicy.
const LeftPolicy Left = "policy"

// The reasons that an engine finds for itself.
const (
	LeftQuiet   Left = "quiet"   // it no longer carries bulk
	LeftClosing Left = "closing" // an end reset it while it was not split
	LeftDoubt   Left = "doubt"   // its packets are odd, or may not be getting through us
	LeftDetour  Left = "detour"  // some of its packets go round us
	LeftSilence Left = "silence" // an end has stopped answering
	LeftMemory  Left = "memory"  // the budget leaves it less than the kernel would have
	LeftStop    Left = "stop"    // the engine is draining
)

const (
	// A split flow is given back once it has moved less than quietBytes in a span.
	// One that has carried real bulk gets the longer span, which is the time for
	// which new-CWV keeps its window for the next burst.
	quietBytes                = 64 << 10
	realBulk                  = 1 << 20
	quietSpan, quietAfterBulk = 10 * time.Second, 5 * time.Minute

	// stallPatience is how long, beyond a round trip, an end may take nothing before
	// it counts as stalled.
	stallPatience = 250 * time.Millisecond
	// holePatience is how long, beyond a few round trips, we wait for an end to fill
	// the holes before data that we have SACKed. Then we renege on that (RFC 2018, 8).
	holePatience = 500 * time.Millisecond
	// trickleInterval is the least time between the segments that an end may send while we leave.
	trickleInterval = 500 * time.Millisecond
)

// leaving is a split connection's way back to the kernel. We shut both windows,
// take what was already on its way, and deliver all that we have acknowledged.
// Each end then has exactly what the other believes it has, and we can go.
type leaving struct {
	reason Left // empty until it begins
	// over is set for our last segments, which must acknowledge nothing new.
	over bool
	// since is when both windows were last shut.
	since cc.Time
	// lastWords is how far each end may send even so. One that answers and at once
	// aborts, as a server does to an upload, would else never send its answer.
	lastWords [2]sender.Seq
	// trickled is how much of each end's stream had been delivered when trickle last looked.
	trickled [2]progress
	// progress and stalled are those of delivery to each end.
	progress [2]progress
	stalled  [2]bool
}

// Leave gives the flow back to the kernel as soon as nothing would be lost.
// Owner.Closed then reports the reason as the cause.
func (f *Flow) Leave(reason Left) {
	f.unrouted = f.unrouted || reason == LeftPolicy
	switch phase := f.phase.(type) {
	case *attended:
		if f.needsBridge(reason) {
			f.bridge(f.engine.now(), [2]bool{LAN: phase.streams[LAN].finished, WAN: phase.streams[WAN].finished})
		} else {
			f.giveBack(reason)
		}
	case *bridged:
		if reason != LeftPolicy {
			f.giveBack(reason)
		}
	case *connection:
		phase.beginLeaving(f.engine.now(), reason)
	case *handshake:
		phase.leave = reason
	}
}

// giveBack ends a flow of which we hold nothing that its ends need.
func (f *Flow) giveBack(reason Left) { f.close(reason) }

func (c *connection) beginLeaving(now cc.Time, reason Left) {
	if reason == LeftStop { // only a stop has a deadline
		c.legs[LAN].sender.Hurry(now)
		c.legs[WAN].sender.Hurry(now)
		c.engine.wake(c.Flow)
	}
	if c.isLeaving() {
		return
	}
	c.leaving = leaving{reason: reason, since: now}
	for _, l := range c.legs {
		l.ack.due = l.ack.due || l.mayBeSending(now)
		c.leaving.trickled[l.side] = progress{now, l.other.sender.Acknowledged()}
		if l.other.sender.Unsent() == 0 {
			c.leaving.lastWords[l.side] = l.in.received.Add(min(l.offeredWindow(), initialWindow*l.fullMSS()))
		}
	}
	c.engine.wake(c.Flow)
}

// reasonToLeave returns one if the flow would now be better off in the kernel.
func (c *connection) reasonToLeave(now cc.Time) Left {
	lan, wan := c.legs[LAN], c.legs[WAN]
	switch {
	case c.reset.state != notReset:
	case lan.bypassed() || wan.bypassed():
		return LeftDetour
	case c.policy.Cap != nil: // only we can hold it to its rate
	case (lan.outOfTouch() || wan.outOfTouch()) && !c.owes() && !c.agreement.Rewritten():
		return LeftSilence
	case c.starves(now):
		return LeftMemory
	}
	return ""
}

func (c *connection) isLeaving() bool { return c.leaving.reason != "" }

// shutForLeaving reports whether the end is to send no more. One that is not taking
// what we owe it may go on sending, since it may read only when it has written.
func (l *leg) shutForLeaving() bool { return l.conn.isLeaving() && !l.conn.leaving.stalled[l.side] }

// windowInLeaving returns what is left of the window of an end that is to send no more.
func (l *leg) windowInLeaving() cc.Bytes {
	return max(0, l.conn.leaving.lastWords[l.side].Sub(l.in.received))
}

// trickle lets the end send a segment now and then while its backlog drains slowly. Linux counts
// the time at a shut window against the user timeout, and would end a healthy connection.
// At least twice as much is delivered in between, so the backlog still drains.
func (l *leg) trickle(now cc.Time) {
	if !l.shutForLeaving() || l.in.complete() {
		return
	}
	leaving, delivered, step := &l.conn.leaving, l.other.sender.Acknowledged(), l.fullMSS()+l.unit()
	last := &leaving.trickled[l.side]
	drained := delivered.Sub(last.to)
	if now.Sub(last.at) < trickleInterval || drained < 2*step {
		return
	}
	*last = progress{now, delivered}
	if l.in.received.Sub(delivered) > drained { // or else the wait is nearly over
		leaving.lastWords[l.side], l.ack.due = max(leaving.lastWords[l.side], l.in.received.Add(step)), true
	}
}

// noteStalls finds the ends that are not taking what we owe them, and returns when to look again.
func (c *connection) noteStalls(now cc.Time) (deadline cc.Time) {
	if !c.isLeaving() {
		return never
	}
	for side, l := range c.legs {
		progress, wasStalled := &c.leaving.progress[side], c.leaving.stalled[side]
		progress.observe(now, l)
		due := never
		if l.sender.Drained() {
			progress.at = never
		} else {
			progress.at = cmp.Or(progress.at, now)
			due = progress.at.Add(stallPatience + l.settlingTime())
		}
		stalled := due != never && now >= due
		if c.leaving.stalled[side] = stalled; stalled {
			continue
		}
		if deadline = earliest(deadline, due); wasStalled { // its window shuts again
			c.leaving.since, l.ack.due = now, true
		}
	}
	return deadline
}

// settlingTime is how long data can keep coming after we have shut the end's window.
func (l *leg) settlingTime() time.Duration {
	rtt := max(l.window.demand.rtt, l.sender.SmoothedRTT())
	return min(rtt+rtt/4, time.Second) + 2*time.Millisecond
}

func (l *leg) mayBeSending(now cc.Time) bool {
	return l.in.dataAt != never && now.Sub(l.in.dataAt) < l.settlingTime() && !l.in.complete()
}

// finishLeaving gives the flow back if it is time, and else returns when it may be.
func (c *connection) finishLeaving(now cc.Time) cc.Time {
	ready := now
	for _, l := range c.legs {
		if l.mayBeSending(now) {
			ready = max(ready, c.leaving.since.Add(l.settlingTime()))
		}
		if !l.sender.Drained() { // give a FIN its chance to be answered
			ready = max(ready, c.leaving.since.Add(l.settlingTime()))
		}
		if l.in.outOfOrder > 0 {
			ready = max(ready, c.leaving.since.Add(holePatience+4*l.settlingTime()))
		}
	}
	switch {
	case c.owes() || c.legs[LAN].hasUnsent() || c.legs[WAN].hasUnsent():
		return never // the acknowledgment or the timeout that ends this wakes the flow
	case now < ready:
		return ready
	}
	c.signOff(now)
	if c.needsBridge(c.leaving.reason) {
		c.bridge(now, [2]bool{LAN: c.legs[LAN].in.complete(), WAN: c.legs[WAN].in.complete()})
		return now
	}
	c.giveBack(c.leaving.reason)
	return never
}

// hasUnsent reports whether data waits for an end that is answering. Even if we have not
// acknowledged it, its writer would take a timeout to send it again.
func (l *leg) hasUnsent() bool { return l.sender.Unsent() > 0 && !l.silent() }

// owes reports whether an end lacks something that we have acknowledged. What we
// hold does not count, since its sender will repeat it.
func (c *connection) owes() bool {
	return slices.ContainsFunc(c.legs[:], func(l *leg) bool {
		return l.sender.Acknowledged() < l.other.in.rcvNxt() && !l.other.answeredDirectly()
	})
}

// signOff sends each end our last segment.
func (c *connection) signOff(now cc.Time) {
	c.leaving.over = true
	for _, l := range c.legs {
		l.showRealWindow(now)
	}
}

// showRealWindow tells the end of the other end's own window, in our last segment.
func (l *leg) showRealWindow(now cc.Time) {
	if l.in.state == finAcknowledged && !l.ack.due {
		return
	}
	if seg, ok := l.ackHeader(now); ok {
		unit := cc.Bytes(1) << l.rcvWindShift
		seg.Window = uint16(min((l.other.out.sndWnd+unit-1)/unit, 0xffff))
		seg.ClearSACK()
		l.engine.send(l.side, seg)
	}
}

// activity is how much a connection had moved when a span of time began.
type activity struct {
	since cc.Time
	moved cc.Bytes
}

// leaveIfQuiet begins to leave a connection that no longer carries bulk, and else
// returns when to look again.
func (c *connection) leaveIfQuiet(now cc.Time) cc.Time {
	if c.policy.Always || c.agreement.Rewritten() {
		return never
	}
	lan, wan := c.legs[LAN], c.legs[WAN]
	moved := cc.Bytes(lan.in.received+wan.in.received) - lan.resync.missed - wan.resync.missed
	if moved-c.activity.moved >= quietBytes {
		c.activity = activity{now, moved}
	}
	// If one FIN went by before we joined, the other is all that we shall see of the end.
	due := c.activity.since.Add(quietSpan)
	if moved >= realBulk && !lan.in.complete() && !wan.in.complete() {
		due = c.activity.since.Add(quietAfterBulk)
	}
	switch {
	case now < due:
		return due
	case !c.idle():
		// It is slow or stalled rather than quiet, and must not wait behind a shut window.
		return now.Add(quietSpan)
	}
	c.beginLeaving(now, LeftQuiet)
	return now
}
