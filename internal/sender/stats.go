package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Limit is what keeps a sender from sending more.
type Limit int

// The limits.
const (
	LimitApplication Limit = iota // it has supplied nothing more
	LimitWindow                   // the algorithm's window or pacing rate
	LimitReceiver                 // the peer's window
	LimitRate                     // the RateCap
	LimitSupply                   // the application has more, but it has not been handed over
	limitCount
)

// Counters only ever grow.
type Counters struct {
	// Bursts counts transmissions of any size, and Retransmissions segments.
	Bursts, Retransmissions int64
	Retransmitted           cc.Bytes
	// LossEvents counts episodes started by a loss or a mark, and Undone those
	// of any cause that proved needless.
	LossEvents, Timeouts, Undone int64
}

// Stats is a snapshot of a sender.
type Stats struct {
	Counters
	cc.State
	// Acknowledged and Undelivered divide the payload supplied, less what was skipped.
	Acknowledged, Undelivered cc.Bytes
	MSS, InFlight, PeerWindow cc.Bytes
	SmoothedRTT, MinRTT       time.Duration
	DeliveryRate              cc.Rate
	// Limited is the time spent under each Limit, and Limit the one that
	// prevailed in the last second or two.
	Limited [limitCount]time.Duration
	Limit   Limit
}

// Stats returns a snapshot.
func (s *Sender) Stats(now cc.Time) Stats {
	limits := s.limits
	limits.settle(now)
	acknowledged := min(s.una, s.dataEnd())
	stats := Stats{
		Counters: s.counters, State: s.controller.State(),
		Acknowledged: cc.Bytes(acknowledged) - s.skipped, Undelivered: s.dataEnd().Sub(acknowledged),
		MSS: s.mss.current, InFlight: s.inFlight(), PeerWindow: s.windowEnd.Sub(s.una),
		SmoothedRTT: s.rtt.smoothed, MinRTT: s.rtt.least(),
		Limited: limits.total, Limit: limits.prevailing(),
	}
	if s.outstanding() > 0 || now.Sub(s.sampler.deliveredAt) < recentSpan {
		stats.DeliveryRate = s.sampler.rate
	}
	return stats
}

// PathLimited reports whether it is the algorithm that last held the flow back.
func (s *Sender) PathLimited() bool { return s.limits.current == LimitWindow }

// recentSpan is the past that a snapshot describes.
const recentSpan = 2 * time.Second

// limitClock times each limit.
type limitClock struct {
	current       Limit
	since         cc.Time
	total, recent [limitCount]time.Duration
}

func (c *limitClock) enter(now cc.Time, limit Limit) {
	if limit != c.current {
		c.settle(now)
		c.current = limit
	}
}

func (c *limitClock) settle(now cc.Time) {
	elapsed := now.Sub(c.since)
	c.since = now
	c.total[c.current] += elapsed
	var earlier time.Duration
	for _, d := range c.recent {
		earlier += d
	}
	if earlier+elapsed > recentSpan {
		for i := range c.recent {
			c.recent[i] /= 2
		}
	}
	c.recent[c.current] += min(elapsed, recentSpan)
}

func (c *limitClock) prevailing() Limit {
	longest := c.current
	for limit, d := range c.recent {
		if d > c.recent[longest] {
			longest = Limit(limit)
		}
	}
	return longest
}
