package relay

import (
	"cmp"
	"fmt"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/internal/wire"
)

const (
	// finHold bounds the wait before a FIN is acknowledged. Its sender
	// retransmits meanwhile, and Linux gives up after about 100 s.
	finHold = 30 * time.Second
	// finHoldMoving bounds it while data is getting through. The FIN's sender
	// cannot see that, and its TCP_USER_TIMEOUT would end a healthy flow.
	finHoldMoving = 2 * time.Second
	// resetPatience is how long, beyond a few round trips, a reset waits behind
	// data that is not moving.
	resetPatience = time.Second
)

// connection is a flow that has been split into two legs.
type connection struct {
	*Flow
	legs [2]*leg

	// After one end has reset, the other is given what was accepted for it. The
	// reset follows then, or at resetAt if it has not moved beyond resetMark.
	survivor  *leg
	resetAt   cc.Time
	resetMark sender.Seq

	inquiry inquiry
}

func newConnection(now cc.Time, h *handshake) (*connection, error) {
	lan, err := newLeg(now, h, LAN)
	if err != nil {
		return nil, err
	}
	wan, err := newLeg(now, h, WAN)
	if err != nil {
		lan.release()
		return nil, err
	}
	lan.other, wan.other = wan, lan
	lan.heardAt, wan.heardAt = now, now
	h.engine.budget.used += flowOverhead
	return &connection{Flow: h.Flow, legs: [2]*leg{LAN: lan, WAN: wan}}, nil
}

func (c *connection) release() {
	c.legs[LAN].release()
	c.legs[WAN].release()
	c.engine.budget.used -= flowOverhead
}

func (c *connection) receive(now cc.Time, from Side, p *wire.Packet) {
	l := c.legs[from]
	switch {
	case l.dead:
	case p.Kind == wire.TooBig:
		l.tooBig(p)
	case l.receive(now, &p.Segment):
		c.reset(now, l)
	}
}

// reset answers a reset from l's end.
func (c *connection) reset(now cc.Time, l *leg) {
	l.dead = true
	switch {
	case l.other.dead:
		c.close(ResetError{By: cmp.Or(c.survivor, l.other).other.side})
	case l.side == LAN && c.inquiry.pending(l) && (c.idle() || l.fin.acknowledged):
		// Only our question drew it. What the application left is delivered, and
		// the peer finds out as it would have.
	default:
		c.survivor = l.other
		c.awaitSurvivor(now)
	}
}

func (c *connection) awaitSurvivor(now cc.Time) {
	s := c.survivor.sender
	c.resetMark, c.resetAt = s.Acknowledged(), now.Add(resetPatience+4*s.SmoothedRTT())
}

func (c *connection) serve(now cc.Time) cc.Time {
	lan, wan := c.legs[LAN], c.legs[WAN]
	deadline := earliest(lan.releaseFIN(now), wan.releaseFIN(now), wan.transmit(), lan.transmit())
	c.refreshRoute(c.engine.Clock())
	for _, l := range c.legs {
		l.demand.observe(now, l.other.sender.Sent())
		if !l.dead && (l.ackDue || !l.other.dead && l.windowUpdateDue()) {
			l.acknowledge(now)
		}
		if err := l.sender.Err(); err != nil {
			c.Abort(fmt.Errorf("%s leg: %w", l.side, err))
			return never
		}
	}
	switch {
	case c.survivor != nil:
		return earliest(deadline, c.passReset(now))
	case lan.sender.Finished() && wan.sender.Finished():
		c.close(nil)
		return never
	case lan.dead && wan.sender.Drained():
		c.close(ErrVanished)
		return never
	case c.idle():
		return earliest(deadline, c.checkApplication(now))
	}
	return deadline
}

// releaseFIN acknowledges the end's FIN if it is time, and else returns when it will be.
func (l *leg) releaseFIN(now cc.Time) cc.Time {
	if l.fin.heldUntil == never || l.fin.acknowledged || l.dead || l.other.dead {
		return never
	}
	if delivered := l.other.sender.Acknowledged(); delivered > l.fin.movedTo {
		l.fin.moving += min(now.Sub(l.fin.movedAt), finHoldMoving/2)
		l.fin.movedAt, l.fin.movedTo = now, delivered
	}
	if now < l.fin.heldUntil && l.fin.moving < finHoldMoving && !l.other.sender.Finished() {
		return l.fin.heldUntil
	}
	l.endpoint.Deliver(now, wire.FIN|wire.ACK, l.receiveOrigin.number(l.received), nil, nil)
	l.fin.acknowledged, l.ackDue = true, true
	return never
}

func (c *connection) passReset(now cc.Time) cc.Time {
	s := c.survivor.sender
	if s.Acknowledged() > c.resetMark {
		c.awaitSurvivor(now)
	}
	if s.Drained() || now >= c.resetAt {
		c.Abort(ResetError{By: c.survivor.side.other()})
	}
	return c.resetAt
}

func (c *connection) idle() bool { return c.legs[LAN].sender.Drained() && c.legs[WAN].sender.Drained() }

func (c *connection) status(now cc.Time) Status {
	lan, wan := c.legs[LAN], c.legs[WAN]
	status := Status{
		State: Established, WAN: wan.sender.Stats(now), ECN: wan.ecn, Received: cc.Bytes(wan.received),
		Undelivered: [2]cc.Bytes{LAN: lan.queue.len(), WAN: wan.queue.len()}, ShortOfMemory: lan.shortage.active,
	}
	status.MemoryLimited = lan.shortage.total(&status.WAN)
	if lan.fin.seen || wan.fin.seen || c.survivor != nil {
		status.State = Closing
	}
	return status
}
