package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	initialRTO = time.Second
	maxRTO     = 60 * time.Second
	// hurriedRTO takes the place of maxRTO after Hurry. It is the least that Linux's
	// TCP_RTO_MAX_MS allows.
	hurriedRTO = time.Second
	// rtoMargin is the least that the timeout exceeds the smoothed RTT by. With
	// a sample from every ACK the variance falls to nearly zero, while a peer
	// may still delay an ACK this long. Linux has the same floor.
	rtoMargin = 200 * time.Millisecond
	// minRTTSpan is half the longest time that a minimum is remembered.
	minRTTSpan = 150 * time.Second
)

// rttEstimator is RFC 6298's estimator, with a minimum that forgets old paths.
type rttEstimator struct {
	smoothed, variation time.Duration
	// The minima of the current span and the one before it.
	current, previous time.Duration
	spanEnd           cc.Time
}

func (e *rttEstimator) observe(now cc.Time, sample time.Duration) {
	if e.smoothed == 0 {
		*e = rttEstimator{smoothed: sample, variation: sample / 2, current: sample, previous: sample, spanEnd: now.Add(minRTTSpan)}
		return
	}
	e.variation += ((e.smoothed - sample).Abs() - e.variation) / 4
	e.smoothed += (sample - e.smoothed) / 8
	if now >= e.spanEnd {
		e.previous, e.current, e.spanEnd = e.current, sample, now.Add(minRTTSpan)
	}
	e.current = min(e.current, sample)
}

func (e *rttEstimator) least() time.Duration { return min(e.current, e.previous) }

func (e *rttEstimator) timeout() time.Duration {
	if e.smoothed == 0 {
		return initialRTO
	}
	return min(e.smoothed+max(4*e.variation, rtoMargin), maxRTO)
}

// backedOff returns the timeout after it has been doubled n times.
func (e *rttEstimator) backedOff(n int) time.Duration {
	const enough = 10 // doublings that take any timeout past maxRTO
	return min(e.timeout()<<min(n, enough), maxRTO)
}
