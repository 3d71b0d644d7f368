package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// answerTime is how long the application's kernel may take to answer.
const answerTime = 200 * time.Millisecond

// Pursuer is an Owner that can find a flow whose packets go round the engine. That is
// surer than a sweep, which an end refuses if its acknowledgment is a window old (RFC 5961, 5).
type Pursuer interface {
	// Missing says that a flow holds bytes, and that its application no longer answers. It is
	// said again while that lasts, and must not block. Call Resync if the packets are brought back.
	Missing(*Flow)
}

// reportMissing tells a Pursuer of each retransmission or probe that the application leaves
// unanswered. It returns when it must look again.
func (c *connection) reportMissing(now cc.Time) cc.Time {
	lan := c.legs[LAN]
	askedAt := max(lan.out.retriedAt, c.keepalive.sentAt)
	// Linux may ignore a probe that comes sooner after its last answer.
	if askedAt == c.reportedAsk || askedAt.Sub(lan.in.heardAt) < routeDoubt || lan.sender.Drained() && c.legs[WAN].sender.Drained() {
		return never
	}
	if due := askedAt.Add(answerTime); now < due {
		return due
	}
	c.reportedAsk = askedAt
	if pursuer, ok := c.engine.config.Owner.(Pursuer); ok {
		pursuer.Missing(c.Flow)
	}
	return never
}
