package stack

import (
	"fmt"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// connection is the phase in which a flow is split into two legs.
type connection struct {
	*Flow
	legs      [2]*leg
	reset     reset
	keepalive keepalive
	activity  activity
	leaving   leaving
	starved   starvation
	// joined is set if it was split in mid-stream, when a FIN may already have gone by.
	joined bool
	// dozing is set while its legs have no endpoints.
	dozing bool
	// scaleReportedAt is when the owner last heard that the application's scale is too small.
	scaleReportedAt cc.Time
	// reportedAsk is the time of the latest probe or retransmission that was reported as unanswered.
	reportedAsk cc.Time
}

// newConnection takes over the queues in starts, unless it fails.
func newConnection(now cc.Time, f *Flow, starts [2]legStart) (*connection, error) {
	c := &connection{Flow: f, activity: activity{since: now}, joined: starts[LAN].joined}
	whole := false
	defer func() { // an algorithm may panic too
		for _, l := range c.legs {
			if l != nil && !whole {
				l.release()
			}
		}
	}()
	for side := range c.legs {
		l, err := newLeg(now, c, Side(side), &starts[side])
		if err != nil {
			return nil, err
		}
		c.legs[side] = l
	}
	lan, wan := c.legs[LAN], c.legs[WAN]
	lan.other, wan.other = wan, lan
	lan.window.demand.allowed = wan.sender.AllowedRate()
	c.recall(now)
	if c.joined {
		lan.out.queue, wan.out.queue = starts[LAN].queue, starts[WAN].queue
	}
	f.engine.budget.used += flowOverhead
	whole = true
	return c, nil
}

func (c *connection) release() {
	c.legs[LAN].release()
	c.legs[WAN].release()
	if c.engine.budget.used -= flowOverhead; c.dozing {
		c.engine.budget.used += endpointsOverhead
	}
}

func (c *connection) receive(now cc.Time, from Side, p *wire.Packet) {
	switch l, err := c.legs[from], c.rouse(now); {
	case err != nil:
		c.Abort(err)
	case l.endHasReset():
		c.engine.dropped[dropNoFlow]++
	case p.Kind == wire.TooBig:
		l.tooBig(now, p)
	case p.Has(wire.RST | wire.SYN):
		if l.receiveControl(now, &p.Segment) {
			c.onReset(now, l, &p.Segment)
		}
	default:
		if err := l.catchUp(now, &p.Segment); err != nil {
			c.Abort(err)
			return
		}
		if from == LAN && p.Seq == l.in.origin.number(l.in.received) {
			l.other.followWriter(p)
		}
		l.receive(now, &p.Segment)
		if l.other.outOfTouch() || l.other.detoured() {
			l.relay(now, p)
		} else if from == WAN {
			c.showDuplicate(now, p)
		}
	}
}

func (c *connection) serve(now cc.Time) cc.Time {
	lan, wan := c.legs[LAN], c.legs[WAN]
	c.servePath(now)
	lan.trickle(now)
	wan.trickle(now)
	deadline := earliest(
		c.noteStalls(now), lan.holdFIN(now), wan.holdFIN(now), wan.transmit(), lan.transmit(),
		lan.askPosition(now), wan.askPosition(now), lan.sweepOn(now), wan.sweepOn(now),
	)
	c.refreshRoute(c.engine.now())
	deadline = earliest(deadline, c.reportMissing(now))
	for _, l := range c.legs {
		deadline = earliest(deadline, l.tendInbound(now))
	}
	for _, l := range c.legs {
		l.recordDebt()
		l.charge()
		if err := l.sender.Err(); err != nil {
			c.giveUp(l, fmt.Errorf("%s leg: %w", l.side, err))
			return never
		}
	}
	if reason := c.reasonToLeave(now); reason != "" {
		c.beginLeaving(now, reason)
	}
	switch {
	case c.reset.state != notReset:
		return earliest(deadline, c.finishReset(now))
	case c.finished():
		c.close(nil)
		return never
	case c.isLeaving():
		return earliest(deadline, c.finishLeaving(now))
	case c.idle():
		deadline = earliest(deadline, c.checkApplication(now))
	}
	if c.phase == nil {
		return never
	}
	if c.idle() {
		deadline = earliest(deadline, c.doze(now))
	}
	c.checkScale(now)
	return earliest(deadline, c.leaveIfQuiet(now))
}

// tendInbound does what is due for the stream from the leg's end, once the other leg has
// sent what it can. It returns when there will be more.
func (l *leg) tendInbound(now cc.Time) cc.Time {
	l.observeReader(now)
	l.settleAcknowledgment(now)
	if !l.endHasReset() && !l.detoured() && l.ackDue(now) {
		l.acknowledge(now)
	}
	if more := l.read(netstack.ReadStep); more {
		return now
	}
	return earliest(l.windowDeadline(now), l.in.ackDeadline(now))
}

// finished reports whether each end has acknowledged the other's FIN.
func (c *connection) finished() bool {
	return c.legs[LAN].sender.Finished() && c.legs[WAN].sender.Finished()
}

// idle reports whether each end has acknowledged all that we took for it.
func (c *connection) idle() bool { return c.legs[LAN].sender.Drained() && c.legs[WAN].sender.Drained() }
