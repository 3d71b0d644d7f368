package cc

// This file turns BBR's model and state into a pacing rate and a cwnd (section 5.6).

const (
	// bbrMinPipeCwnd, in segments, keeps a receiver that delays its ACKs busy.
	bbrMinPipeCwnd = 4
	// bbrPacingMargin is how far below the bandwidth the flow paces, so that a
	// standing queue slowly empties.
	bbrPacingMargin = 0.01
)

// bw is the bandwidth that the flow takes to be its share of the path.
func (b *bbr) bw() Rate { return min(b.path.maxBW(), b.bounds.bwShortterm) }

// bdp is the data in flight that fills that share without making a queue.
func (b *bbr) bdp(f *Flow) Bytes { return b.path.bdpAt(b.bw(), f) }

// targetInflight is the BDP, unless congestion has cut cwnd below it.
func (b *bbr) targetInflight(f *Flow) Bytes { return min(b.bdp(f), b.cwnd) }

// quantizationBudget raises inflight to what a flow that sends in bursts needs:
// a burst in the sender's queue, one on its way out and one at the receiver.
// A probe gets two segments more, so that even a tiny window grows.
func (b *bbr) quantizationBudget(inflight Bytes, f *Flow) Bytes {
	offloadBudget := 3 * SendQuantum(b.pacingRate, f.MSS)
	inflight = max(inflight, offloadBudget)
	if b.state == bbrProbeBWUp {
		inflight += 2 * f.MSS
	}
	return inflight
}

func (b *bbr) pacingGain() float64 {
	if b.startupOvershot() {
		return 1
	}
	return bbrStates[b.state].pacingGain
}

func (b *bbr) setPacingRateWithGain(f *Flow, gain float64) {
	// The bandwidth is measured from what arrives. Unlike the draft, we add what
	// random loss will take, or the flow would send that much too little.
	rate := Rate(gain*(1-bbrPacingMargin)/(1-b.path.randomLoss)) * b.bw()
	if !b.fullBWReached && !b.startupOvershot() {
		// Early samples say more about the application than about the path, so
		// they may only raise the rate.
		initial := Rate(bbrStates[bbrStartup].pacingGain) * RateOf(f.bytes(initialWindow), f.SmoothedRTT)
		rate = max(rate, b.pacingRate, initial)
	}
	if rate > 0 {
		b.pacingRate = rate
	}
}

// setCwnd grows cwnd by what the ACK delivered, up to what the state aims for.
// Startup does not lower cwnd to that aim, since its model is still incomplete.
func (b *bbr) setCwnd(a *Ack) {
	maxInflight := scale(b.bdp(&a.Flow), bbrStates[b.state].cwndGain) + b.path.aggregation.extraAcked
	maxInflight = b.quantizationBudget(maxInflight, &a.Flow)
	switch {
	case b.fullBWReached:
		b.cwnd = min(b.cwnd+a.Acked, maxInflight)
	case b.cwnd < maxInflight || a.Delivered < a.bytes(initialWindow):
		b.cwnd += a.Acked
	}
	b.boundCwnd(&a.Flow)
}

func (b *bbr) boundCwnd(f *Flow) { b.cwnd = max(min(b.cwnd, b.cwndCap(f)), f.bytes(bbrMinPipeCwnd)) }

// cwndCap is the most that congestion, or ProbeRTT, allows cwnd to be.
//
// Unlike the draft, we add extraAcked to the caps below inflightLongterm. Data
// whose ACK is merely late takes no room in the bottleneck's queue.
func (b *bbr) cwndCap(f *Flow) Bytes {
	limit, longterm := b.bounds.inflightShortterm, b.bounds.inflightLongterm
	switch b.state {
	case bbrStartup, bbrDrain:
		longterm = unbounded
	case bbrProbeBWCruise:
		limit = min(limit, b.inflightWithHeadroom(f))
	case bbrProbeRTT:
		return min(limit, b.inflightWithHeadroom(f), b.probeRTT.cwnd)
	}
	return min(min(limit, maxWindow)+b.path.aggregation.extraAcked, longterm, maxWindow)
}

// saveCwnd remembers cwnd before it is cut. If a recovery or ProbeRTT has cut it
// already, the larger value from before that stays.
func (b *bbr) saveCwnd() {
	if b.undo.inRecovery || b.state == bbrProbeRTT {
		b.priorCwnd = max(b.priorCwnd, b.cwnd)
	} else {
		b.priorCwnd = b.cwnd
	}
}

func (b *bbr) restoreCwnd(f *Flow) {
	b.cwnd = max(b.cwnd, b.priorCwnd)
	b.boundCwnd(f)
}

func scale(n Bytes, by float64) Bytes { return Bytes(float64(n) * by) }
