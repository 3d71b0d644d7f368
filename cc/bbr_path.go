package cc

import (
	"slices"
	"time"
)

// bbrPath is what BBR has measured of the path.
type bbrPath struct {
	// peaks are the best delivery rates of this probing cycle and the last.
	peaks [2]Rate
	// minRTT is zero until there is a sample.
	minRTT   time.Duration
	minRTTAt Time
	batching bbrBatching
	// wireLoss is the recent share of data whose loss was excused.
	wireLoss float64
}

func newBBRPath(f *Flow) bbrPath {
	return bbrPath{minRTT: f.MinRTT, minRTTAt: f.Now, batching: bbrBatching{since: f.Now}}
}

// maxRate is max_bw.
func (p *bbrPath) maxRate() Rate { return max(p.peaks[0], p.peaks[1]) }

// measureRate lets a sample that the application limited only raise the estimate.
func (p *bbrPath) measureRate(s RateSample) {
	if !s.AppLimited || s.Rate >= p.maxRate() {
		p.peaks[0] = max(p.peaks[0], s.Rate)
	}
}

// nextCycle forgets the cycle before last, unless nothing was measured since.
func (p *bbrPath) nextCycle() {
	if p.peaks[0] > 0 {
		p.peaks = [2]Rate{0, p.peaks[0]}
	}
}

func (p *bbrPath) pipeAt(rate Rate, f *Flow) Bytes {
	if p.minRTT == 0 {
		return f.bytes(initialWindow)
	}
	return Bytes(min(float64(rate)*p.minRTT.Seconds(), float64(maxWindow)))
}

// showsQueue allows for what bursts and a busy host add on an empty path.
func (p *bbrPath) showsQueue(rtt time.Duration) bool {
	return rtt > p.minRTT+p.minRTT/32+2*time.Millisecond
}

// bbrBatching measures how far ACKs run ahead of the path's rate when they come
// in bunches. The window needs that much more to last through the gaps between.
type bbrBatching struct {
	// acked has arrived since the ACKs last lagged.
	since Time
	acked Bytes
	// rounds holds the greatest lead in each recent round, the current one first.
	rounds [10]Bytes
	// most is the greatest of those: extra_acked.
	most Bytes
}

func (g *bbrBatching) restart(now Time) { g.since, g.acked = now, 0 }

func (g *bbrBatching) measure(a *Ack, rate Rate, window Bytes) {
	expected := rate.Over(a.Now.Sub(g.since))
	if g.acked <= expected {
		g.restart(a.Now)
		expected = 0
	}
	g.acked += a.Acked
	lead := min(g.acked-expected, window)
	g.rounds[0], g.most = max(g.rounds[0], lead), max(g.most, lead)
}

// nextRound keeps no history in startup, where a growing rate looks like a lead.
func (g *bbrBatching) nextRound(remember bool) {
	if !remember {
		clear(g.rounds[:])
	}
	copy(g.rounds[1:], g.rounds[:])
	g.rounds[0] = 0
	g.most = slices.Max(g.rounds[:])
}

// bbrPlateau tells when sending faster has stopped delivering more.
type bbrPlateau struct {
	base   Rate // full_bw
	rounds int  // full_bw_count
}

const (
	bbrPlateauGrowth = 1.25
	// bbrPlateauRounds gives a receiver time to enlarge its window.
	bbrPlateauRounds = 3
)

// observe takes the first sample of a round.
func (p *bbrPlateau) observe(s RateSample) {
	switch {
	case p.reached() || s.AppLimited || s.Rate == 0:
	case s.Rate >= p.base*bbrPlateauGrowth:
		*p = bbrPlateau{base: s.Rate}
	default:
		p.rounds++
	}
}

func (p *bbrPlateau) reached() bool { return p.rounds >= bbrPlateauRounds }
