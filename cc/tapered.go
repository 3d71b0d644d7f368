package cc

const (
	// taperStep is the most segments that a round adds, and so about the most
	// that an overshoot can lose, until taperFloor of the window is more.
	taperStep  = 1000
	taperFloor = 1.0 / 8
	// taperRise is HyStart++'s least threshold, which clears scheduling noise.
	taperRise = hyStartMinRise
	// A queue must last for taperRounds to end slow start, and meanwhile growth
	// falls to taperCreep of what it was.
	taperRounds = 4
	taperCreep  = 1.0 / 8
	// taperDecrease is the least by which congestion lowers the window.
	taperDecrease = 1.0 / 8
)

// taperedStart joins Limited Slow-Start's bound on growth to HyStart++'s watch
// on delay. Neither is enough on a long, fat path. News of a queue is a round
// trip old, and a doubling window has by then overrun any buffer much smaller
// than the pipe; a fixed linear step is too slow for one path and too fast for another.
//
// It doubles a small window, then adds taperStep a round, then an eighth. While
// the RTT shows a queue it only creeps, and it ends if the queue lasts. If loss
// comes first, the flow goes on with the window that the path was seen to carry.
type taperedStart struct {
	// A queue shows as an unbroken run of high samples, which lasts until spanEnd.
	spanEnd Time
	samples int

	queued       bool
	queuedRounds int
	bestRate     Rate
}

func (t *taperedStart) restart() { *t = taperedStart{} }

func (t *taperedStart) measure(r Rate) { t.bestRate = max(t.bestRate, r) }

func (t *taperedStart) step(window float64, a Ack) (float64, bool) {
	if a.RTT > 0 {
		t.watch(&a)
	}
	growth := clamp(taperStep/window, taperFloor, 1)
	if !t.queued {
		return growth, false
	}
	if a.RoundStart {
		t.queuedRounds++
	}
	return growth * taperCreep, t.queuedRounds > taperRounds
}

func (t *taperedStart) watch(a *Ack) {
	if a.RTT < a.MinRTT+taperRise {
		t.queued, t.queuedRounds, t.samples = false, 0, 0
		return
	}
	if t.samples++; t.samples == 1 {
		t.spanEnd = a.Now.Add(a.MinRTT / 8)
	}
	if t.samples >= hyStartSamples && a.Now >= t.spanEnd {
		t.queued = true
	}
}

func (t *taperedStart) afterCongestion(window float64, f Flow) float64 {
	return min(f.segments(t.bestRate.Over(f.MinRTT)), window*(1-taperDecrease))
}
