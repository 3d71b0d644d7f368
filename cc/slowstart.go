package cc

import (
	"math"
	"time"
)

// slowStarter is one way to open a window that is below the threshold.
type slowStarter interface {
	// step returns how many segments to add for each that a delivered. If
	// slow start is over, exit is the window to go on with; until then it is zero.
	step(window float64, a Ack) (growth, exit float64)
	// restart announces another slow start, after a timeout or a pause.
	restart()
	// save is called as an episode starts, and undo if it proves spurious.
	save()
	undo()
	// measure takes an ACK, in slow start or the recovery that ends it. It reports
	// whether that recovery should go on with afterCongestion's new window.
	measure(Ack) (revised bool)
	// answersFor reports whether an episode that starts now is slow start's overshoot.
	// That can be so even if it is no longer running.
	answersFor(running bool, c Congestion) bool
	// goOn reports whether to carry on after an episode that lost this many segments.
	goOn(lost float64) bool
	// afterCongestion returns the window with which to leave a slow start that
	// met congestion at window, or zero to leave that to the Law.
	afterCongestion(window float64, f Flow) float64
	// handoverRTT returns the time over which to pace a window just after slow start,
	// or zero for the usual pace.
	handoverRTT(now Time, minRTT time.Duration) time.Duration
}

func newSlowStarter(kind SlowStart, v Values) slowStarter {
	switch kind {
	case SlowStartStandard:
		return standardStart{}
	case SlowStartLimited:
		return limitedStart{maxThreshold: v["max_ssthresh"]}
	case SlowStartHyStart:
		return &hyStart{}
	default:
		return &taperedStart{}
	}
}

// standardStart doubles the window each round trip (RFC 5681). It counts bytes
// without RFC 3465's limit per acknowledgment, since pacing prevents the bursts
// that the limit is for.
type standardStart struct{}

func (standardStart) step(float64, Ack) (growth, exit float64)      { return 1, 0 }
func (standardStart) restart()                                      {}
func (standardStart) goOn(float64) bool                             { return false }
func (standardStart) save()                                         {}
func (standardStart) undo()                                         {}
func (standardStart) measure(Ack) bool                              { return false }
func (standardStart) answersFor(running bool, _ Congestion) bool    { return running }
func (standardStart) handoverRTT(Time, time.Duration) time.Duration { return 0 }
func (standardStart) afterCongestion(float64, Flow) float64         { return 0 }

// limitedStart is Limited Slow-Start (RFC 3742): above max_ssthresh the window
// gains between half of max_ssthresh and all of it each round trip.
type limitedStart struct {
	standardStart
	maxThreshold float64
}

func (l limitedStart) step(window float64, _ Ack) (growth, exit float64) {
	if window <= l.maxThreshold {
		return 1, 0
	}
	return 1 / math.Floor(window/(l.maxThreshold/2)), 0
}
