package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// sampler measures the delivery rate as draft-ietf-ccwg-bbr describes, and
// counts round trips.
type sampler struct {
	delivered, lost cc.Bytes
	deliveredAt     cc.Time
	// flightStart is when the most recently delivered data was sent.
	flightStart cc.Time
	// Samples are application-limited until delivered passes bubbleEnd.
	bubbleEnd cc.Bytes
	// The round ends with the delivery of data sent once delivered had reached roundMark.
	roundMark cc.Bytes
	// rate is the latest sample that says something about the flow.
	rate cc.Rate
}

// flightRecord is the sampler's state at a transmission.
type flightRecord struct {
	delivered, lost, inFlight cc.Bytes
	deliveredAt, flightStart  cc.Time
	appLimited                bool
}

// restart begins a new flight, so that idle time is no part of a sample.
func (m *sampler) restart(now cc.Time) { m.deliveredAt, m.flightStart = now, now }

func (m *sampler) record(inFlight cc.Bytes) flightRecord {
	return flightRecord{
		delivered: m.delivered, lost: m.lost, inFlight: inFlight,
		deliveredAt: m.deliveredAt, flightStart: m.flightStart,
		appLimited: m.bubbleEnd > 0,
	}
}

// markAppLimited notes that the path could have taken more than was sent.
func (m *sampler) markAppLimited(inFlight cc.Bytes) { m.bubbleEnd = max(m.delivered+inFlight, 1) }

// deliver counts n bytes as arrived.
func (m *sampler) deliver(now cc.Time, n cc.Bytes) {
	if n == 0 {
		return
	}
	m.delivered += n
	m.deliveredAt = now
	if m.delivered > m.bubbleEnd {
		m.bubbleEnd = 0
	}
}

// sample measures the flight of a transmission that has just been delivered.
func (m *sampler) sample(now cc.Time, st *stamp, minRTT time.Duration) (sample cc.RateSample, roundStart bool) {
	f := &st.flight
	m.flightStart = st.sentAt
	sample = cc.RateSample{
		// The longer of the two spans keeps compressed ACKs from inflating the rate.
		Interval:       max(st.sentAt.Sub(f.flightStart), now.Sub(f.deliveredAt)),
		Delivered:      m.delivered - f.delivered,
		Lost:           m.lost - f.lost,
		PriorDelivered: f.delivered,
		InFlight:       f.inFlight,
		AppLimited:     f.appLimited,
	}
	if sample.Interval >= minRTT {
		sample.Rate = cc.RateOf(sample.Delivered, sample.Interval)
		m.rate = sample.Rate
	}
	if f.delivered >= m.roundMark {
		m.roundMark, roundStart = m.delivered, true
	}
	return sample, roundStart
}

// windowUsage is how fully the window was used in this round trip and the last.
type windowUsage struct {
	limited, wasLimited bool
	peak, lastPeak      cc.Bytes
}

func (u *windowUsage) startRound(inFlight cc.Bytes) {
	*u = windowUsage{wasLimited: u.limited, peak: inFlight, lastPeak: u.peak}
}
