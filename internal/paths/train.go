package paths

import (
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// trainNoise is how far the hosts may spread acknowledgments by themselves.
	trainNoise = 500 * time.Microsecond
	// After trainGap an acknowledgment was delayed on purpose, or is of another flight.
	trainGap = 25 * time.Millisecond
)

// train times the acknowledgments of a first flight. That leaves all at once, so
// the bottleneck spaces them. The RTT cannot show that a path has become slower,
// but this can, if it is now below about 200 Mbit/s.
type train struct {
	firstAt, lastAt cc.Time
	first, last     cc.Bytes
}

func (t *train) observe(now cc.Time, acknowledged cc.Bytes) {
	switch {
	case acknowledged <= t.last:
	case t.firstAt == 0 || now.Sub(t.lastAt) >= trainGap:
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
