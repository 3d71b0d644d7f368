package cc

import "time"

// This file measures what auto needs to know before it leaves room.

// A rate is level once a span has carried at most autoLevel times the one before.
const autoLevel = 1.02

// autoLevelSpan returns the time over which a rate is taken.
func autoLevelSpan(rtt time.Duration) time.Duration { return max(time.Second, 8*rtt) }

// autoLevelMeter tells when the delivery rate has stopped growing.
type autoLevelMeter struct {
	// The current span has so far delivered so much.
	elapsed   time.Duration
	delivered Bytes
	// latest and earlier are the rates of the two spans before it.
	latest, earlier Rate
}

func (m *autoLevelMeter) add(delivered Bytes, took, rtt time.Duration) {
	if m.elapsed, m.delivered = m.elapsed+took, m.delivered+delivered; m.elapsed >= autoLevelSpan(rtt) {
		*m = autoLevelMeter{latest: RateOf(m.delivered, m.elapsed), earlier: m.latest}
	}
}

// rate returns zero unless it is level.
func (m *autoLevelMeter) rate() Rate {
	if m.latest > m.earlier*autoLevel {
		return 0
	}
	return max(m.latest, m.earlier)
}

type autoLossCount struct{ losses, segments float64 }

func (c *autoLossCount) add(more autoLossCount) {
	c.losses, c.segments = c.losses+more.losses, c.segments+more.segments
}

func (c *autoLossCount) rate() float64 { return c.losses / max(c.segments, 1) }

// likelyMost is a rate that allows for luck: a short count may have missed two losses.
func (c *autoLossCount) likelyMost() float64 { return (c.losses + 2) / max(c.segments, 1) }

// autoLossStreak counts the spans in a row that have had heavy loss.
type autoLossStreak struct {
	spans int
	// The current span has so far had these losses.
	elapsed time.Duration
	current autoLossCount
}

func (s *autoLossStreak) add(more autoLossCount, took, span time.Duration, heavy float64) {
	s.current.add(more)
	switch s.elapsed += took; {
	case s.elapsed < span:
	case s.current.rate() > heavy:
		*s = autoLossStreak{spans: s.spans + 1}
	default:
		*s = autoLossStreak{}
	}
}
