package proxy

import (
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// Waking up costs more than a packet does. So while frames move at bulkRate
	// over a bulkSpan, the loop turns once per moderation and lets packets gather,
	// as a network card moderates its interrupts.
	bulkRate   cc.Rate = 50e6 / 8
	bulkSpan           = 20 * time.Millisecond
	moderation         = time.Millisecond
	// Patient flows get longer turns, at any rate at which one gathers leastGathered:
	// the data of two ACKs. Past mostGathered, a wake-up is a small part of the cost.
	leastGathered, mostGathered cc.Bytes = 6000, 4 * cc.MaxBurst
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
	return m.rate >= bulkRate || m.rate.Over(patience) >= leastGathered
}

// turn returns the time from one turn to the next under bulk. It is longer than
// moderation if the flows have the patience.
func (m *loadMeter) turn(patience time.Duration) time.Duration {
	mean := max(moderation, min(patience, m.rate.TimeFor(mostGathered)))
	// At a steady beat every RTT would be rounded up to whole turns, which a
	// delay-based algorithm takes for a queue.
	return mean*3/4 + rand.N(mean/2)
}
