package cc

import "time"

const (
	// taperStep is the most segments that a round adds, and so about the most
	// that an overshoot can lose, until taperFloor of the window is more.
	taperStep  = 1000
	taperFloor = 1.0 / 8
	// Beyond taperRTT both grow with the square of the RTT. A longer path holds more,
	// and each round that it takes to fill costs more time too.
	taperRTT = 105 * time.Millisecond
	// taperRise is HyStart++'s least threshold, which clears scheduling noise.
	taperRise = hyStartMinRise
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
)

// taperedStart joins Limited Slow-Start's bound on growth to HyStart++'s watch
// on delay. Neither is enough on a long, fat path. News of a queue is a round
// trip old, and by then a doubling window has overrun any buffer much smaller
// than the BDP; a fixed step is too slow for one path or too fast for another.
//
// It doubles a small window, then adds taperStep a round, then an eighth. While
// the RTT shows a queue it only creeps, and it ends if that brings no more
// throughput. If congestion comes first, the flow goes on with the window that
// the path was seen to carry.
type taperedStart struct {
	taperedState
	prior taperedState
}

type taperedState struct {
	baseRTT  time.Duration
	bestRate Rate
	rise     rise
	strays   int
	// last is the window at which it ended by itself.
	last float64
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

// A sample averages a round trip, so at the first loss it still lags the link. Catching up
// during recovery keeps the link busy, but is safe only if the path has shown a queue.
func (t *taperedStart) measure(r Rate) (revised bool) {
	revised = r > t.bestRate && t.rise.queue
	t.bestRate = max(t.bestRate, r)
	return revised
}

func (t *taperedStart) step(window float64, a Ack) (growth, exit float64) {
	if a.RTT > 0 {
		t.watch(a.Now, a.RTT)
	}
	length := max(float64(t.baseRTT)/float64(taperRTT), 1)
	growth = min(max(taperStep/window, taperFloor)*length*length, 1)
	if !t.rise.queue {
		return growth, 0
	}
	if a.RoundStart && t.pathIsFull(window) {
		// Give back the queue, all but enough to ride out noise.
		exit = clamp(a.segments(t.bestRate.Over(t.baseRTT+taperRise)), window/2, window)
		t.last = window
	}
	return growth * taperCreep, exit
}

func (t *taperedStart) watch(now Time, rtt time.Duration) {
	t.baseRTT = leastRTT(t.baseRTT, rtt)
	r := &t.rise
	if rtt < t.baseRTT+taperRise {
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

// goOn forgives a stray loss. An overshoot loses many segments or shows a queue
// first, and random loss would otherwise strand the window far below the path.
func (t *taperedStart) goOn(lost float64) bool {
	t.strays++
	return lost <= 1 && !t.rise.queue && t.strays <= taperStrays
}

func (t *taperedStart) afterCongestion(window float64, f Flow) float64 {
	carried := t.bestRate.Over(max(t.baseRTT, f.MinRTT))
	// A stall can spoil every rate sample, but the window at most doubles, and
	// that of two round trips ago got through.
	// If it had ended already, it is the window before that which was too large.
	return clamp(f.segments(carried), window/4, min(window, max(window, t.last)*(1-taperDecrease)))
}
