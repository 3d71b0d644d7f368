package cc

import "time"

// Bytes counts TCP payload, without headers.
type Bytes int64

// Rate is TCP payload in bytes per second.
type Rate float64

// RateOf returns the rate that moves n in d, or zero if d is not positive.
func RateOf(n Bytes, d time.Duration) Rate {
	if d <= 0 {
		return 0
	}
	return Rate(float64(n) / d.Seconds())
}

// Over returns what r moves in d.
func (r Rate) Over(d time.Duration) Bytes { return Bytes(float64(r) * d.Seconds()) }

// TimeFor returns how long r takes to move n. The rate must be positive.
func (r Rate) TimeFor(n Bytes) time.Duration {
	return time.Duration(float64(n) / float64(r) * float64(time.Second))
}

// Time is an instant on a monotonic clock, real or simulated, in nanoseconds
// from an arbitrary origin.
type Time int64

// Add returns the instant d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns how long after u the instant t is.
func (t Time) Sub(u Time) time.Duration { return time.Duration(t - u) }
