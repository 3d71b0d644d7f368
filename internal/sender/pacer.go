package sender

import (
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// UsualPatience is how long frames may gather for a flow on an ordinary path.
const UsualPatience = time.Millisecond

const (
	// maxPostponement is how long a short burst waits for the window to fit a whole one.
	maxPostponement = time.Millisecond
	// catchUp is how much of a late wake-up is made good at once. Without it every
	// scheduling delay would come off the rate.
	catchUp = 2 * time.Millisecond

	// A burst may take one part in burstsPerRTT of a long round trip, up to longestBurst.
	// To have over crowdedSegments, it needs a queue that holds burstsPerQueue of them.
	burstsPerRTT, burstsPerQueue = 128, 4
	longestBurst                 = 5 * time.Millisecond
	// On a busy host a burst may have crowdedSegments, which any path must take as an
	// initial window (RFC 9002, 7.7), if the window holds burstsPerWindow of them.
	crowdedSegments, burstsPerWindow = 10, 4
	// A flow whose bursts are that far apart may be served late, by up to one part in
	// crowdedTurnsPerRTT of its round trip.
	crowdedTurnsPerRTT = 40
	// A burst may be larger still while the flow loses no more than one byte in sentPerLost.
	// A loss is forgotten after lossMemory windows, so that startup's do not count for long.
	sentPerLost, lossMemory = 50, 8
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
	// armed is set from then until it is next served.
	armed bool
	// arrears is the lateness beyond catchUp that is still to be made good.
	arrears time.Duration
	// stalled is all such lateness since the flow began.
	stalled time.Duration
	// postponedUntil bounds the wait for the window to fit a whole burst.
	postponedUntil cc.Time

	// hostRate is what all the host's flows send.
	hostRate cc.Rate
	// deepestQueue is the most that the path has been seen to delay us.
	deepestQueue time.Duration
	// ackSize is the most that one acknowledgment has lately covered.
	ackSize cc.Bytes
	// lossyUntil is how far the flow must send to make up for its retransmissions.
	lossyUntil Seq
	// stretch is how much longer than usual the latest burst took at the pacing rate.
	stretch time.Duration
	// scale is the algorithm's BurstScale at the latest burst, or zero if it asked for none.
	scale float64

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

// SetHostRate says how fast all the host's flows send together. A burst costs about
// the same whatever its size, so many slow flows send larger ones than each would alone.
func (s *Sender) SetHostRate(rate cc.Rate) { s.pacer.hostRate = rate }

// Patience returns how late its acknowledgments and deadlines may be served at no
// cost. That is more than UsualPatience on a long path, and less behind a short buffer.
func (s *Sender) Patience() time.Duration {
	// A flow whose bursts are far apart in any case can wait longer.
	wanted := max(s.rtt.least()/burstsPerRTT, min(s.rtt.least()/crowdedTurnsPerRTT, s.pacer.stretch))
	return max(s.gatheringTime(wanted), scaled(&s.pacer, UsualPatience))
}

// scaled shrinks what makes up a burst as far as the algorithm has asked.
func scaled[T time.Duration | cc.Rate](p *pacer, usual T) T {
	if p.scale == 0 {
		return usual
	}
	return T(float64(usual) * p.scale)
}

// gatheringTime returns for how long data may gather into one burst: wanted, or less if the
// path's queue is short. It returns zero if a usual burst takes as long.
func (s *Sender) gatheringTime(wanted time.Duration) time.Duration {
	if wanted <= UsualPatience || s.pacer.cap != nil || s.pacer.scale > 0 {
		return 0
	}
	span := min(wanted, longestBurst)
	if shown := s.pacer.deepestQueue / burstsPerQueue; shown < span {
		span = min(span, max(shown, s.blindGatheringTime()))
	}
	if span <= UsualPatience {
		return 0
	}
	return span
}

// blindGatheringTime is as much as is safe on a path that has shown no queue. In
// that time all the host's flows together send no more than one initial window.
func (s *Sender) blindGatheringTime() time.Duration {
	own, all := s.controller.State().PacingRate, s.pacer.hostRate
	if own <= 0 || all <= 0 {
		return 0 // there is no telling how much would gather
	}
	return min(max(own, all).TimeFor(crowdedSegments*s.mss.current), s.rtt.least()/burstsPerRTT)
}

// observe notes the path's queue, and a wake-up that has come late. Making that good
// fills the queue by as much, so there must be room for it.
func (p *pacer) observe(now cc.Time, rtt *rttEstimator) {
	p.deepestQueue = max(p.deepestQueue, rtt.smoothed-rtt.least())
	if p.armed && now >= p.next {
		late := max(0, now.Sub(p.next)-scaled(p, catchUp)-p.stretch)
		p.armed, p.next = false, p.next.Add(late)
		p.stalled += late
		p.arrears = min(p.arrears+late, rtt.smoothed/4, p.deepestQueue)
		if p.scale > 0 {
			p.arrears = 0 // catching up would overflow the buffer
		}
	}
}

func (p *pacer) observeAck(acked cc.Bytes) { p.ackSize = max(acked, p.ackSize-p.ackSize/4) }

// quantum returns the size of a burst.
func (s *Sender) quantum(now cc.Time, state *cc.State, window cc.Bytes) cc.Bytes {
	p, mss, rate := &s.pacer, s.mss.current, state.PacingRate
	p.observe(now, &s.rtt)
	if p.stretch, p.scale = 0, 0; state.BurstScale > 0 && state.BurstScale < 1 {
		p.scale = state.BurstScale
	}
	// Flows that queue for the cap take equal turns, whatever their own rates.
	if p.cap != nil && (rate <= 0 || p.cap.rate < rate || p.queued) {
		return cc.SendQuantum(scaled(p, p.cap.rate), mss)
	}
	if rate <= 0 {
		return cc.MaxBurst
	}
	usual := cc.SendQuantum(scaled(p, rate), mss)
	crowded := min(cc.SendQuantum(scaled(p, p.hostRate), mss), s.crowdedBurst())
	size := max(usual, min(max(crowded, rate.Over(s.gatheringTime(s.rtt.least()/burstsPerRTT))), window/burstsPerWindow, cc.MaxBurst))
	p.stretch = rate.TimeFor(size - usual)
	return size
}

// crowdedBurst returns the most that a busy host sends at once.
func (s *Sender) crowdedBurst() cc.Bytes {
	least := crowdedSegments * s.mss.current
	if s.next < s.pacer.lossyUntil {
		return least // a full queue drops whole bursts, so larger ones lose more
	}
	// What one acknowledgment covers arrived all but at once, so the bottleneck is fast
	// beside that. A sender that does not pace would answer it with as much.
	return max(least, s.pacer.ackSize*3/2)
}

// observeRetransmission takes one of n bytes, when the flow has sent up to next.
func (p *pacer) observeRetransmission(n, window cc.Bytes, next Seq) {
	p.lossyUntil = min(max(p.lossyUntil, next).Add(n*sentPerLost), next.Add(lossMemory*window))
}

// postpone reports whether a short burst may wait longer, and if so until when.
func (p *pacer) postpone(now cc.Time, until *cc.Time) bool {
	if p.postponedUntil == 0 {
		p.postponedUntil = now.Add(scaled(p, maxPostponement) + p.stretch)
	}
	if now >= p.postponedUntil {
		return false
	}
	*until = p.postponedUntil
	return true
}

func (p *pacer) wait() cc.Time {
	p.waited, p.armed = true, true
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
		start = max(p.next, now.Add(-scaled(p, catchUp)-p.stretch))
	}
	p.arrears = max(0, p.arrears-start.Sub(p.next)) // something else has held it back for so long
	// However low a rate an algorithm asks for, the flow stays alive.
	p.next = start.Add(min(rate.TimeFor(n), maxRTO))
	repaid := min(p.arrears, max(0, p.next.Sub(now))/2) // at twice the rate
	p.next, p.arrears = p.next.Add(-repaid), p.arrears-repaid
	p.waited = p.next <= now
}
