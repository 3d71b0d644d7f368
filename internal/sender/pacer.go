package sender

import (
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// maxPostponement is how long a short burst waits for the window to fit a whole one.
	maxPostponement = time.Millisecond
	// catchUp is how much of a late wake-up is made good afterwards. Without it
	// every scheduling delay would come off the rate.
	catchUp = 2 * time.Millisecond
)

// RateCap is a rate that several flows share, first come, first served. They may
// run on different goroutines.
type RateCap struct {
	rate cc.Rate
	// free is the cc.Time from which no turn has been given out.
	free atomic.Int64
}

// NewRateCap returns a cap of the given positive rate.
func NewRateCap(rate cc.Rate) *RateCap { return &RateCap{rate: rate} }

// Rate returns the rate that the cap allows.
func (c *RateCap) Rate() cc.Rate { return c.rate }

// reserve returns the instant at which n bytes may leave.
func (c *RateCap) reserve(now cc.Time, n cc.Bytes) cc.Time {
	for {
		free := c.free.Load()
		at := max(cc.Time(free), now.Add(-catchUp))
		if c.free.CompareAndSwap(free, int64(at.Add(c.rate.TimeFor(n)))) {
			return at
		}
	}
}

// pacer spaces a flow's bursts.
type pacer struct {
	next cc.Time
	// waited is set if the flow was ready before next.
	waited bool
	// postponedUntil bounds the wait for the window to fit a whole burst.
	postponedUntil cc.Time

	cap *RateCap
	// reserved bytes have their turn under the cap at reservedFor.
	reserved    cc.Bytes
	reservedFor cc.Time
	// queued is set if the latest turn had to be waited for.
	queued bool
}

func (p *pacer) setCap(c *RateCap) {
	if c != p.cap {
		p.cap, p.reserved, p.reservedFor, p.queued = c, 0, 0, false
	}
}

// quantum returns the size of a burst.
func (p *pacer) quantum(rate cc.Rate, mss cc.Bytes) cc.Bytes {
	// Flows that queue for the cap take equal turns, whatever their own rates.
	if p.cap != nil && (rate <= 0 || p.cap.rate < rate || p.queued) {
		rate = p.cap.rate
	}
	if rate <= 0 {
		return cc.MaxBurst
	}
	return cc.SendQuantum(rate, mss)
}

// postpone reports whether a short burst may wait longer, and if so until when.
func (p *pacer) postpone(now cc.Time, until *cc.Time) bool {
	if p.postponedUntil == 0 {
		p.postponedUntil = now.Add(maxPostponement)
	}
	if now >= p.postponedUntil {
		return false
	}
	*until = p.postponedUntil
	return true
}

func (p *pacer) wait() cc.Time {
	p.waited = true
	return p.next
}

// admitUnderCap returns when n bytes may leave, and charges them if that is now.
func (p *pacer) admitUnderCap(now cc.Time, n cc.Bytes) cc.Time {
	if p.cap == nil {
		return now
	}
	if p.reserved == 0 {
		p.reserved, p.reservedFor = n, p.cap.reserve(now, n)
		p.queued = p.reservedFor > now
	}
	if p.reservedFor > now {
		return p.reservedFor
	}
	if n > p.reserved {
		p.cap.reserve(now, n-p.reserved) // the burst grew while it waited
	}
	p.reserved = 0
	return now
}

func (p *pacer) sent(now cc.Time, n cc.Bytes, rate cc.Rate) {
	p.postponedUntil = 0
	if rate <= 0 {
		return
	}
	start := now
	if p.waited {
		start = max(p.next, now.Add(-catchUp))
	}
	// However low a rate an algorithm asks for, the flow stays alive.
	p.next = start.Add(min(rate.TimeFor(n), maxRTO))
	p.waited = p.next <= now
}
