package sender

import (
	"testing"
	"time"
)

func TestEstimatorFollowsRFC6298(t *testing.T) {
	var e rttEstimator
	e.observe(epoch, 800*ms)
	equal(t, "first timeout", e.timeout(), 2400*ms)
	e.observe(epoch, 1600*ms)
	equal(t, "smoothed RTT", e.smoothed, 900*ms)
	equal(t, "timeout", e.timeout(), 900*ms+4*500*ms)
	equal(t, "doubled twice", e.backedOff(2), 4*e.timeout())
	equal(t, "doubled without end", e.backedOff(1000), maxRTO)
}

func TestMinimumForgetsOldPath(t *testing.T) {
	var e rttEstimator
	e.observe(epoch, 10*ms)
	for age := time.Second; age < 2*minRTTSpan; age += time.Second {
		e.observe(epoch.Add(age), roundTrip)
		equal(t, "minimum", e.least(), 10*ms)
	}
	e.observe(epoch.Add(2*minRTTSpan), roundTrip)
	equal(t, "minimum", e.least(), roundTrip)
}
