package paths

import (
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// trainNoise is how far the hosts may spread acknowledgments by themselves.
	trainNoise = 500 * time.Microsecond
	// An acknowledgment of loneSegment or less after trainGap was delayed on purpose,
	// unless the one before it came as late.
	trainGap             = 25 * time.Millisecond
	loneSegment cc.Bytes = 1500
)

// train times the acknowledgments of a first flight. That leaves all at once, so
// the bottleneck spaces them. The RTT cannot show that a path has become slower,
// but this can, if it is now below about 200 Mbit/s.
type train struct {
	firstAt, lastAt cc.Time
	first, last     cc.Bytes
	// delayed is how far the latest acknowledgment went that was taken to be so.
	delayed cc.Bytes
}

func (t *train) observe(now cc.Time, acknowledged cc.Bytes, rtt time.Duration) {
	switch gap := now.Sub(t.lastAt); {
	case acknowledged <= max(t.last, t.delayed):
	case t.firstAt != 0 && gap >= min(trainGap, rtt/2) && acknowledged-t.last <= loneSegment:
		t.delayed = acknowledged
	case t.firstAt == 0 || gap >= rtt*3/4: // another flight
		*t = train{firstAt: now, lastAt: now, first: acknowledged, last: acknowledged}
	default:
		t.lastAt, t.last = now, acknowledged
	}
}

// ceiling returns the most that the bottleneck can carry, which may be infinite.
func (t *train) ceiling() cc.Rate {
	span := t.lastAt.Sub(t.firstAt) - trainNoise
	if span <= 0 {
		return cc.Rate(math.Inf(1))
	}
	return cc.RateOf(t.last-t.first, span)
}
