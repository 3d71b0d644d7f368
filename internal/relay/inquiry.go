package relay

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// A socket can go without a word: Linux drops a closed one after a minute
	// in FIN-WAIT-2, and a LAN host can lose power. So an idle flow asks after
	// its application, now and then. Nothing is sent on the WAN.
	halfClosedCheck = 90 * time.Second
	idleCheck       = time.Hour
	checkInterval   = 15 * time.Second
	checkAttempts   = 8

	// routeDoubt is the silence after which a retry may be going the wrong way.
	routeDoubt = 500 * time.Millisecond
)

// inquiry is our own keepalives to the application.
type inquiry struct {
	askedAt    cc.Time
	unanswered int
}

func (q *inquiry) pending(lan *leg) bool { return q.askedAt > lan.heardAt }

func (q *inquiry) ask(now cc.Time, lan *leg) {
	if !q.pending(lan) {
		q.unanswered = 0
	}
	q.askedAt = now
	lan.sendProbe(now)
}

// checkApplication probes the application of an idle flow when that is due.
func (c *connection) checkApplication(now cc.Time) cc.Time {
	lan, q := c.legs[LAN], &c.inquiry
	due := lan.heardAt.Add(idleCheck)
	if q.pending(lan) {
		due = q.askedAt.Add(checkInterval)
	} else if lan.fin.seen {
		due = lan.heardAt.Add(halfClosedCheck)
	}
	switch {
	case now < due:
		return due
	case q.pending(lan) && q.unanswered == checkAttempts:
		c.close(ErrVanished)
		return never
	}
	q.ask(now, lan)
	q.unanswered++
	return now.Add(checkInterval)
}

// refreshRoute draws a packet from the application when the WAN leg retries into
// silence, or the peer repeats what we have acknowledged. That leg goes the way
// that the application's last packet went, and the route or the next hop may
// have changed since.
func (c *connection) refreshRoute(now cc.Time) {
	lan, wan, askedAt := c.legs[LAN], c.legs[WAN], c.inquiry.askedAt
	unanswered := wan.retriedAt > askedAt && wan.retriedAt.Sub(wan.heardAt) >= routeDoubt
	if unanswered || wan.repeatedAt.Sub(max(lan.heardAt, askedAt)) >= routeDoubt && lan.sender.Drained() {
		c.inquiry.ask(now, lan)
	}
}
