package cc

import (
	"math"
	"time"
)

const (
	// bbrLossThresh is the share of the data in flight that a probe may lose.
	bbrLossThresh = 0.02
	// bbrBeta is the least share of a bound that one cut keeps. It is CUBIC's.
	bbrBeta = 0.7
	// bbrHeadroom is the share of inflightLongterm left to other flows between probes.
	bbrHeadroom = 0.15
	// bbrStartupFullLossCnt is how many separate losses it takes to end Startup.
	bbrStartupFullLossCnt = 6
	// bbrRandomLossGain is the weight of one round in bbrPath.randomLoss.
	bbrRandomLossGain = 0.25

	unbounded Bytes = math.MaxInt64
)

// bbrBounds are the limits that congestion has set (section 5.5.10).
type bbrBounds struct {
	// inflightLongterm is the data in flight at which a probe, or Startup, lost too much.
	inflightLongterm Bytes
	// The short-term bounds answer congestion between probes. They come down
	// towards what the path still delivers, and the next probe lifts them.
	bwShortterm       Rate
	inflightShortterm Bytes
}

func (d *bbrBounds) resetShortTermModel() {
	d.bwShortterm, d.inflightShortterm = Rate(math.Inf(1)), unbounded
}

func (b *bbr) inflightWithHeadroom(f *Flow) Bytes {
	d := &b.bounds
	if d.inflightLongterm == unbounded {
		return unbounded
	}
	headroom := max(scale(d.inflightLongterm, b.headroom), f.MSS)
	return max(d.inflightLongterm-headroom, f.bytes(bbrMinPipeCwnd))
}

// bbrLossRound gathers the signs of congestion over one round trip. BBR acts on
// them when the round ends.
type bbrLossRound struct {
	// delivered is Flow.Delivered at the start: the draft's loss_round_delivered.
	delivered Bytes
	// The greatest delivery rate of any sample, and the most data that one covered.
	bwLatest       Rate
	inflightLatest Bytes

	lost Bytes
	// lossEvents counts the instants at which data was declared lost, and
	// lastLoss is the latest. The runs of one hole are declared together, so
	// they count as one event.
	lossEvents int
	lastLoss   Time
	// marked is set if the receiver echoed an ECN mark.
	marked bool

	// The rest serves departures from the draft.

	// leastRTT tells whether the round's losses came with a queue.
	leastRTT time.Duration
	// afterProbe is set if the flow spent part of the round in DOWN. A queue is
	// then left over from its own probe, and says nothing about the cause of a loss.
	afterProbe bool
	// overshot is set once Startup has lost too much, or met a mark.
	overshot bool
}

func (r *bbrLossRound) restart(f *Flow) { *r = bbrLossRound{delivered: f.Delivered} }

// noteCongestion lets the round begin anew at its first loss or mark. BBR then
// sees a whole round trip of the congested path before it acts.
func (r *bbrLossRound) noteCongestion(f *Flow) {
	if r.lost == 0 && !r.marked {
		r.delivered, r.leastRTT = f.Delivered, 0
	}
}

// startupOvershot reports whether Startup has lost too much, and waits for the end
// of the round to confirm it. The flow then sends at the measured bandwidth. The
// draft goes on accelerating, which only adds to what the queue drops.
func (b *bbr) startupOvershot() bool { return b.state == bbrStartup && b.lossRound.overshot }

// toleratedLoss is the share of data whose loss is taken to be random, and not
// congestion. Loss that comes with a queue is never tolerated, nor is any without SACK.
//
// The draft tolerates none. It slows down in every round that loses a packet, and
// on a fast path with random loss that is nearly every round.
func (b *bbr) toleratedLoss(rtt time.Duration) float64 {
	if b.path.showsQueue(rtt) || !b.hasSelectiveAcks {
		return 0
	}
	return b.lossTolerance
}

// lossThresh is the share of data that Startup or a probe may lose.
func (b *bbr) lossThresh(rtt time.Duration) float64 {
	if !b.hasSelectiveAcks {
		return 0 // each hole takes a round trip to repair
	}
	return bbrLossThresh + b.toleratedLoss(rtt)
}

func (b *bbr) isInflightTooHigh(lost, inflight Bytes, rtt time.Duration) bool {
	return lost > scale(inflight, b.lossThresh(rtt))
}

// OnLoss is the draft's HandleLostPacket.
func (b *bbr) OnLoss(l Loss) {
	b.saveStateUponLoss()
	r := &b.lossRound
	r.noteCongestion(&l.Flow)
	if r.lost == 0 || l.Now != r.lastLoss {
		r.lossEvents++
	}
	r.lost, r.lastLoss = r.lost+l.Size, l.Now

	switch {
	case !b.isInflightTooHigh(l.LostSinceSend, l.InFlightAtSend, l.SmoothedRTT):
	case b.state == bbrStartup:
		r.overshot = r.overshot || r.lossEvents >= bbrStartupFullLossCnt || !b.hasSelectiveAcks
	case b.probeBW.checkProbeLoss:
		appLimited := l.AppLimited || b.probeRTT.heldBack(l.PriorDelivered)
		b.handleInflightTooHigh(&l.Flow, inflightAtLoss(&l, b.lossThresh(l.SmoothedRTT)), appLimited)
	}
	b.publish(&l.Flow)
}

// inflightAtLoss returns the data in flight at which the share lost reached
// lossThresh. A run is many segments, so that point lies somewhere within it.
func inflightAtLoss(l *Loss, lossThresh float64) Bytes {
	inflightPrev, lostPrev := float64(l.InFlightAtSend-l.Size), float64(l.LostSinceSend-l.Size)
	lostPrefix := (lossThresh*inflightPrev - lostPrev) / (1 - lossThresh)
	return Bytes(inflightPrev + lostPrefix)
}

// handleInflightTooHigh ends a probe that lost too much with inflight in the network.
func (b *bbr) handleInflightTooHigh(f *Flow, inflight Bytes, appLimited bool) {
	b.probeBW.prevProbeTooHigh, b.probeBW.checkProbeLoss = true, false
	if !appLimited {
		b.bounds.inflightLongterm = max(inflight, scale(b.targetInflight(f), bbrBeta), f.bytes(bbrMinPipeCwnd))
	}
	if b.state == bbrProbeBWUp {
		b.undo.endedProbe = true
		b.startProbeBWDown(f)
	}
}

// handleMark treats an ECN echo as too much loss. The draft requires a response
// to marks, but does not say which.
func (b *bbr) handleMark(f *Flow) {
	r := &b.lossRound
	r.noteCongestion(f)
	r.marked, r.overshot = true, b.state == bbrStartup
	if b.probeBW.checkProbeLoss {
		b.handleInflightTooHigh(f, r.inflightLatest, b.probeBW.appLimited)
	}
}

// updateCongestionSignals adds an ACK to the loss round, which it may end.
func (b *bbr) updateCongestionSignals(a *Ack) {
	r := &b.lossRound
	r.bwLatest, r.inflightLatest = max(r.bwLatest, a.Sample.Rate), max(r.inflightLatest, a.Sample.Delivered)
	if a.RTT > 0 {
		r.leastRTT = leastRTT(r.leastRTT, a.RTT)
	}
	r.afterProbe = r.afterProbe || b.state == bbrProbeBWDown
	if a.Sample.Delivered == 0 {
		return // the ACK brought no sample
	}
	b.probeBW.appLimited = a.Sample.AppLimited
	if a.Sample.PriorDelivered >= r.delivered {
		b.endLossRound(a)
	}
}

// endLossRound acts on a round's signs of congestion, and starts the next round.
func (b *bbr) endLossRound(a *Ack) {
	r := &b.lossRound
	rtt := r.leastRTT
	if r.afterProbe {
		rtt = b.path.minRTT
	}
	sent := a.Delivered - r.delivered + r.lost
	tooHigh := b.isInflightTooHigh(r.lost, sent, rtt)
	switch {
	case b.startupOvershot() && (r.marked || tooHigh):
		// This is the draft's CheckStartupHighLoss.
		b.fullBWReached, b.undo.endedStartup = true, true
		b.bounds.inflightLongterm = max(b.bdp(&a.Flow), r.inflightLatest, a.bytes(bbrMinPipeCwnd))
	case b.state.isProbingBW():
		// A probe's losses set inflightLongterm instead, in OnLoss.
	case r.marked || r.lost > scale(sent, b.toleratedLoss(rtt)):
		b.adaptLowerBoundsFromCongestion()
	default:
		b.path.randomLoss += bbrRandomLossGain * (float64(r.lost)/float64(max(sent, 1)) - b.path.randomLoss)
	}
	next := bbrLossRound{delivered: a.Delivered, bwLatest: a.Sample.Rate, inflightLatest: a.Sample.Delivered}
	if tooHigh {
		// The draft counts loss events within one round. A small window never has
		// six in a round, and would stay in Startup however much it lost.
		next.lossEvents = r.lossEvents
	}
	*r = next
}

// adaptLowerBoundsFromCongestion lowers the short-term bounds to what a congested
// round delivered, but by no more than bbrBeta allows.
func (b *bbr) adaptLowerBoundsFromCongestion() {
	b.path.randomLoss = 0
	d := &b.bounds
	if d.inflightShortterm == unbounded {
		d.bwShortterm, d.inflightShortterm = b.path.maxBW(), b.cwnd
	}
	d.bwShortterm = max(b.lossRound.bwLatest, d.bwShortterm*bbrBeta)
	d.inflightShortterm = max(b.lossRound.inflightLatest, scale(d.inflightShortterm, bbrBeta))
}
