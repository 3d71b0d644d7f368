package cc

import "time"

// The constants of RFC 9406, section 4.3.
const (
	hyStartMinRise     = 4 * time.Millisecond
	hyStartMaxRise     = 16 * time.Millisecond
	hyStartRiseDivisor = 8
	hyStartSamples     = 8
	cssGrowth          = 1.0 / 4
	cssRounds          = 5
)

// hyStart is HyStart++ (RFC 9406). When the least RTT of a round exceeds that of
// the round before, a queue is forming, and it changes to conservative slow
// start (CSS). Five rounds of that end slow start, unless the RTT falls again.
// As the RFC advises, only a flow's first slow start uses it.
type hyStart struct {
	standardStart
	spent, priorSpent bool

	lastMin, roundMin time.Duration // zero without a sample
	samples           int

	cssBaseline time.Duration // zero outside CSS
	cssRound    int
}

func (h *hyStart) restart() { h.spent = true }
func (h *hyStart) save()    { h.priorSpent = h.spent }
func (h *hyStart) undo()    { h.spent = h.priorSpent }

func (h *hyStart) step(window float64, a Ack) (growth, exit float64) {
	if h.spent {
		return 1, 0
	}
	if a.RoundStart {
		h.lastMin, h.roundMin, h.samples = h.roundMin, 0, 0
		h.cssRound++
	}
	if a.RTT > 0 {
		h.roundMin = leastRTT(h.roundMin, a.RTT)
		h.samples++
	}
	if h.samples >= hyStartSamples {
		h.judge()
	}
	if h.cssBaseline == 0 {
		return 1, 0
	}
	if h.cssRound >= cssRounds {
		exit = window
	}
	return cssGrowth, exit
}

func (h *hyStart) judge() {
	rise := max(hyStartMinRise, min(h.lastMin/hyStartRiseDivisor, hyStartMaxRise))
	switch {
	case h.cssBaseline == 0 && h.lastMin > 0 && h.roundMin >= h.lastMin+rise:
		h.cssBaseline, h.cssRound = h.roundMin, 0
	case h.roundMin < h.cssBaseline:
		h.cssBaseline = 0
	}
}

// leastRTT folds a sample into a minimum that starts at zero.
func leastRTT(least, sample time.Duration) time.Duration {
	if least == 0 {
		return sample
	}
	return min(least, sample)
}
