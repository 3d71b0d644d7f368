package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// A socket can go without a word: Linux drops a closed one after a minute in
	// FIN-WAIT-2, and a LAN host can lose power. So we send keepalives of our own
	// to the application of an idle flow (RFC 9293, 3.8.4). None goes to the WAN.
	keepaliveIdle, keepaliveIdleAfterFIN = time.Hour, 90 * time.Second
	keepaliveInterval, keepaliveProbes   = 15 * time.Second, 8

	// relayedKeepaliveInterval spaces the ends' keepalives as we pass them on. An end
	// sends one a second at most, and a host that handed ours back would make a loop.
	relayedKeepaliveInterval = 100 * time.Millisecond

	// routeDoubt is the silence after which our packets may be going the wrong way.
	routeDoubt = 500 * time.Millisecond
)

// probeHeader returns a keepalive: an empty segment just before the window, which
// the end must answer.
func (l *leg) probeHeader(now cc.Time) (*wire.Segment, bool) {
	return l.header(now, wire.ACK, l.sender.Acknowledged()-1)
}

func (l *leg) sendProbe(now cc.Time) {
	if seg, ok := l.probeHeader(now); ok {
		l.engine.send(l.side, seg)
	}
}

// relayedKeepalive is an end's own keepalive.
type relayedKeepalive struct {
	// waiting is set until the other end has been heard from.
	waiting  bool
	passedAt cc.Time
}

// receiveProbe takes a window probe or a keepalive, which look the same. Both ask about
// the other end and the path to it, so we pass them on, and answer when that end does.
func (l *leg) receiveProbe(now cc.Time) {
	sink := l.other
	if l.ack.shown < l.in.acknowledged || sink.endHasReset() || l.window.shut && !sink.sender.WindowShut() {
		l.ack.due = true // only we can answer it
		return
	}
	// An end sends no keepalive while it has data outstanding, so one must not fail
	// while we hold its data in its place. And an end whose FIN we have acknowledged may
	// be gone. We answer for it for as long as we hold its data, as its socket would have.
	if !l.window.shut && !sink.sender.Drained() || sink.in.state == finAcknowledged && !l.sender.Finished() {
		l.ack.due = true
	}
	k := &l.ack.keepalive
	k.waiting = true
	if k.passedAt == never || now.Sub(k.passedAt) >= relayedKeepaliveInterval {
		k.passedAt = now
		sink.sendProbe(now)
	}
}

// answerKeepalive answers the end's keepalive, if one waits. The other end has just spoken.
func (l *leg) answerKeepalive() {
	if l.ack.keepalive.waiting {
		l.ack.keepalive.waiting, l.ack.due = false, true
	}
}

// keepalive is our own probing of the application.
type keepalive struct {
	sentAt cc.Time
	// probes counts those since the application last spoke.
	probes int
}

func (k *keepalive) unanswered(lan *leg) bool { return k.sentAt > lan.in.heardAt }

func (k *keepalive) send(now cc.Time, lan *leg) {
	if !k.unanswered(lan) {
		k.probes = 0
	}
	k.sentAt = now
	lan.sendProbe(now)
}

// checkApplication probes the application of an idle flow when that is due, and
// returns when it next will be.
func (c *connection) checkApplication(now cc.Time) cc.Time {
	lan, k := c.legs[LAN], &c.keepalive
	due := lan.in.heardAt.Add(keepaliveIdle)
	if k.unanswered(lan) {
		due = k.sentAt.Add(keepaliveInterval)
	} else if lan.in.state != streamOpen || c.joined && c.legs[WAN].in.complete() {
		due = lan.in.heardAt.Add(keepaliveIdleAfterFIN)
	}
	switch {
	case now < due:
		return due
	case k.unanswered(lan) && k.probes == keepaliveProbes:
		c.close(ErrVanished)
		return never
	}
	k.send(now, lan)
	k.probes++
	return now.Add(keepaliveInterval)
}

// refreshRoute probes the application when our packets seem not to reach the peer.
// They go the way that the application's last packet went, and the route or the
// next hop may have changed since. Its answer shows the way as it is now.
func (c *connection) refreshRoute(now cc.Time) {
	wan := c.legs[WAN]
	if wan.out.retriedAt > c.keepalive.sentAt && wan.out.retriedAt.Sub(wan.in.heardAt) >= routeDoubt {
		c.keepalive.send(now, c.legs[LAN])
	}
}

// showDuplicate passes on data that the peer has sent again, if the application has it
// all and has long been quiet: our acknowledgments are being lost. Its answer shows
// the way as it is now, and its kernel may try another flow label.
func (c *connection) showDuplicate(now cc.Time, p *wire.Packet) {
	lan, wan := c.legs[LAN], c.legs[WAN]
	if wan.in.duplicateAt == now && len(p.Payload) > 0 && lan.sender.Drained() && now.Sub(max(lan.in.heardAt, c.keepalive.sentAt)) >= routeDoubt {
		c.keepalive.sentAt = now
		c.forward(WAN, p)
	}
}
