package cc

import "time"

const (
	// taperStep is the most segments that a round adds, and so about the most
	// that an overshoot can lose, until taperFloor of the window is more.
	taperStep  = 3000
	taperFloor = 1.0 / 3
	// Beyond taperRTT both grow with the square of the RTT. A longer path holds more,
	// and each round that it takes to fill costs more time too.
	taperRTT = 105 * time.Millisecond
	// taperRise is HyStart++'s least threshold, which clears scheduling noise.
	taperRise = hyStartMinRise
	// A delay must also be worth taperRiseSegments at the flow's own rate. In a small window
	// the segments are far apart, and an ACK may wait for the next.
	taperRiseSegments = 4
	// taperCreep is the part of its growth that the window keeps behind a queue.
	taperCreep = 1.0 / 8
	// Counted in round starts since a queue appeared: when the delivery rate has
	// caught up with the window, and when to see whether it has grown since.
	taperMarkRound  = 2
	taperJudgeRound = 4
	// taperDecrease is the least by which congestion lowers the window.
	taperDecrease = 1.0 / 8
	// taperStrays is how many episodes of one lost segment slow start outlives.
	taperStrays = 2
	// taperHandover is how many round trips it takes, from the end of slow start, to
	// repair its losses and for the ACKs to come evenly.
	taperHandover = 4
)

// taperedStart joins Limited Slow-Start's bound on growth to HyStart++'s watch
// on delay. Neither is enough on a long, fat path. News of a queue is a round
// trip old, and by then a doubling window has overrun any buffer much smaller
// than the BDP; a fixed step is too slow for one path or too fast for another.
//
// It doubles a small window, then adds taperStep a round, then a third. While
// the RTT shows a queue it only creeps, and it ends if that brings no more
// throughput. If congestion comes first, the flow goes on with the window that
// the path was seen to carry.
type taperedStart struct {
	taperedState
	prior taperedState
}

type taperedState struct {
	baseRTT time.Duration
	// bestRate is the best delivery rate over a round trip.
	bestRate Rate
	train    trainMeter
	rise     rise
	strays   int
	// last is the window at which it ended by itself.
	last float64
	// lastFlightEnd is Flow.Delivered when all that it sent before that has arrived.
	lastFlightEnd Bytes
	handoverEnd   Time
	// lateEpisode is set if the latest episode began after slow start.
	lateEpisode bool
}

// trainMeter finds the best delivery rate over a quarter of a round trip. Slow start leaves
// the link idle for part of each, so a whole one shows less than the path can carry.
type trainMeter struct {
	// The current span began with an ACK at this time, with this total and this RTT.
	began     Time
	delivered Bytes
	rtt       time.Duration
	best      Rate
}

func (m *trainMeter) add(a *Ack, baseRTT time.Duration) {
	span := a.Now.Sub(m.began)
	if a.RTT == 0 || baseRTT == 0 || span < baseRTT/4 {
		return
	}
	if m.rtt > 0 {
		// ACKs that were held up come in a bunch, and the RTT falls by as much as that hides.
		// taperRise allows for what noise remains.
		span += max(0, m.rtt-a.RTT) + taperRise
		m.best = max(m.best, RateOf(a.Delivered-m.delivered, span))
	}
	m.began, m.delivered, m.rtt = a.Now, a.Delivered, a.RTT
}

// rise is an unbroken run of RTT samples well above the base.
type rise struct {
	began   Time
	samples int
	least   time.Duration

	// queue is set once the run is too long to be noise; rounds count from then.
	queue      bool
	rounds     int
	markWindow float64
	markRate   Rate
}

func (t *taperedStart) restart() { t.taperedState = taperedState{} }
func (t *taperedStart) save()    { t.prior = t.taperedState }
func (t *taperedStart) undo()    { t.taperedState = t.prior }

// At the first loss the rates may still lag the link. Catching up during recovery keeps it busy.
func (t *taperedStart) measure(a Ack) (revised bool) {
	before := t.carried()
	t.bestRate = max(t.bestRate, a.Sample.Rate)
	t.train.add(&a, t.baseRTT)
	return t.carried() > before
}

// carried is the rate that the path was seen to carry.
func (t *taperedStart) carried() Rate { return max(t.bestRate, t.train.best) }

func (t *taperedStart) step(window float64, a Ack) (growth, exit float64) {
	if a.RTT > 0 {
		t.watch(a.Now, a.RTT, window)
	}
	length := max(float64(t.baseRTT)/float64(taperRTT), 1)
	growth = min(max(taperStep/window, taperFloor)*length*length, 1)
	if !t.rise.queue {
		return growth, 0
	}
	if a.RoundStart && t.pathIsFull(window) {
		// Give back the queue, all but enough to ride out noise.
		exit = clamp(a.segments(t.bestRate.Over(t.baseRTT+taperRise)), window/2, window)
		t.last, t.lastFlightEnd = window, a.Delivered+a.InFlight
		t.beginHandover(&a.Flow)
	}
	return growth * taperCreep, exit
}

func (t *taperedStart) watch(now Time, rtt time.Duration, window float64) {
	t.baseRTT = leastRTT(t.baseRTT, rtt)
	r := &t.rise
	if rtt < t.baseRTT+max(taperRise, time.Duration(float64(t.baseRTT)*taperRiseSegments/window)) {
		*r = rise{}
		return
	}
	if r.samples++; r.samples == 1 {
		r.began = now
	}
	r.least = leastRTT(r.least, rtt)
	r.queue = r.samples >= hyStartSamples && now.Sub(r.began) >= t.baseRTT/8
}

// pathIsFull is called as each round starts behind a queue.
func (t *taperedStart) pathIsFull(window float64) bool {
	r := &t.rise
	switch r.rounds++; {
	case r.rounds == taperMarkRound:
		r.markWindow, r.markRate = window, t.bestRate
	case r.rounds >= taperJudgeRound:
		if t.bestRate <= r.markRate*Rate(1+window/r.markWindow)/2 {
			return true
		}
		// The rate kept up with the window, so the delay is not of this flow's making.
		t.baseRTT, *r = r.least, rise{}
	}
	return false
}

// answersFor takes at most one episode after slow start. If congestion ended that, the queue
// was still full as recovery began, and often drops what that sent first.
func (t *taperedStart) answersFor(running bool, c Congestion) bool {
	lastFlight := c.Delivered < t.lastFlightEnd
	afterRecovery := t.last == 0 && !t.lateEpisode && c.Cause == CauseLoss && c.Now < t.handoverEnd
	if t.lastFlightEnd, t.lateEpisode = 0, !running; running {
		t.beginHandover(&c.Flow)
	}
	return running || lastFlight || afterRecovery
}

func (t *taperedStart) beginHandover(f *Flow) {
	t.handoverEnd = f.Now.Add(taperHandover * f.SmoothedRTT)
}

func (t *taperedStart) handoverRTT(now Time, minRTT time.Duration) time.Duration {
	if now >= t.handoverEnd {
		return 0
	}
	return t.pathRTT(minRTT)
}

// pathRTT both sizes the window and paces it, so that the pace is the rate that was carried.
func (t *taperedStart) pathRTT(minRTT time.Duration) time.Duration { return max(t.baseRTT, minRTT) }

// goOn forgives a stray loss. An overshoot loses many segments or shows a queue
// first, and random loss would otherwise strand the window far below the path.
func (t *taperedStart) goOn(lost float64) bool {
	t.strays++
	return lost <= 1 && !t.rise.queue && !t.lateEpisode && t.strays <= taperStrays
}

func (t *taperedStart) afterCongestion(window float64, f Flow) float64 {
	carried := t.carried().Over(t.pathRTT(f.MinRTT))
	// A stall can spoil every rate sample, but the window at most doubles, and
	// that of two round trips ago got through.
	// If it had ended already, it is the window before that which was too large.
	return clamp(f.segments(carried), window/4, min(window, max(window, t.last)*(1-taperDecrease)))
}
