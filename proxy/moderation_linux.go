package proxy

import (
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	// Waking up costs more than a packet does. So the loop turns only as often as its flows'
	// patience asks, and lets packets gather, as a network card moderates its interrupts.
	// It does so while, over a bulkSpan, a turn gathers leastGathered: the data of two ACKs.
	bulkSpan               = 20 * time.Millisecond
	leastGathered cc.Bytes = 6000
	// Past mostGathered, a wake-up is a small part of the cost, and no turn is longer than usual.
	mostGathered = 4 * cc.MaxBurst
)

// loadMeter tells bulk traffic from small exchanges, which must not wait.
type loadMeter struct {
	// So much had moved at since, at rate in the span before.
	moved cc.Bytes
	since cc.Time
	rate  cc.Rate
}

// observe takes all that has crossed the WAN side. Pacing makes that the steadier one.
func (m *loadMeter) observe(now cc.Time, moved cc.Bytes) {
	if elapsed := now.Sub(m.since); elapsed >= bulkSpan {
		m.rate, m.moved, m.since = cc.RateOf(moved-m.moved, elapsed), moved, now
	}
}

func (m *loadMeter) bulk(patience time.Duration) bool {
	return m.rate.Over(patience) >= leastGathered
}

// turn returns the time from one turn to the next under bulk.
func (m *loadMeter) turn(patience time.Duration) time.Duration {
	mean := min(patience, max(sender.UsualPatience, m.rate.TimeFor(mostGathered)))
	// At a steady beat every RTT would be rounded up to whole turns, which a
	// delay-based algorithm takes for a queue.
	return mean*3/4 + rand.N(mean/2)
}
