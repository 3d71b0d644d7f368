package cc

import (
	"math"
	"math/rand/v2"
)

// bbr is BBR version 3 (draft-ietf-ccwg-bbr-07). It measures the path's
// bandwidth and its round trip without a queue. Their product, the BDP, is the
// data that fills the path. It paces at that bandwidth, and now and then sends
// faster or slower to see whether either has changed. Loss sets bounds on what
// it sends.
//
// Names are the draft's, in Go's spelling: inflightLongterm is its
// BBR.inflight_longterm. A comment marks each departure from the draft, and
// docs/bbr.md lists them all.
type bbr struct {
	state bbrState
	// roundsInState counts the rounds that have started in this state.
	roundsInState int
	// A round is one round trip, counted in data. It ends, and roundStart is set
	// for one ACK, when data arrives that was sent after Flow.Delivered had
	// reached nextRoundDelivered.
	nextRoundDelivered Bytes
	roundStart         bool

	path   bbrPath
	fullBW bbrFullBW
	// fullBWReached is set once Startup has found the path's bandwidth.
	fullBWReached bool
	probeBW       bbrProbeBWState
	probeRTT      bbrProbeRTTState
	// idleRestart is set from a restart after idleness until the next ACK.
	idleRestart bool

	bounds    bbrBounds
	lossRound bbrLossRound
	undo      bbrUndo

	cwnd Bytes
	// priorCwnd is cwnd as it was before a recovery or ProbeRTT cut it.
	priorCwnd  Bytes
	pacingRate Rate
	published  State

	lossTolerance    float64
	headroom         float64 // bbrHeadroom, unless auto has a ceiling
	hasSelectiveAcks bool
	random           rand.PCG
}

func init() {
	mustRegister(Algorithm{
		Name:    "bbr",
		Summary: "BBR version 3; follows the measured rate, and so fills paths with heavy random loss",
		Params: []Param{{
			Name: "loss_tolerance", Default: 0.02, Min: 0, Max: 0.2,
			Doc: "fraction of a round trip's data that may be lost without effect while no queue shows",
		}},
		New: func(v Values, start Start) Controller { return newBBR(v["loss_tolerance"], start) },
	})
}

func newBBR(lossTolerance float64, start Start) *bbr {
	b := &bbr{
		path:               newBBRPath(&start.Flow),
		bounds:             bbrBounds{inflightLongterm: unbounded, inflightShortterm: unbounded, bwShortterm: Rate(math.Inf(1))},
		nextRoundDelivered: start.Delivered,
		cwnd:               min(max(start.Window, start.bytes(initialWindow)), maxWindow),
		lossTolerance:      lossTolerance,
		headroom:           bbrHeadroom,
		hasSelectiveAcks:   start.SACK,
	}
	b.random.Seed(start.Seed, 0)
	b.lossRound.restart(&start.Flow)
	b.undo.bounds = b.bounds
	switch {
	case start.Window == 0 || start.SmoothedRTT == 0:
	case start.Delivered == 0:
		// The flow was joined with this flight. The path may carry far more, so Startup
		// goes on from there. The first samples lack what was delivered before.
		b.path.maxBWFilter[0] = RateOf(b.cwnd, start.SmoothedRTT)
	default:
		b.takeOver(&start)
	}
	b.publish(&start.Flow)
	return b
}

// takeOver adopts a flow that another algorithm has been running, which the draft
// does not provide for. A window may be twice what its flow sends in a round trip,
// as BBR's own is. So the first guess at the bandwidth is low, and a probe follows
// at once.
func (b *bbr) takeOver(start *Start) {
	b.cwnd = min(start.Window, maxWindow)
	b.path.maxBWFilter[0] = RateOf(max(start.InFlight, b.cwnd/2, start.MSS), start.SmoothedRTT)
	b.fullBWReached = true
	b.startProbeBWRefill(&start.Flow)
	b.setPacingRateWithGain(&start.Flow, 1)
}

// OnSend is the draft's HandleRestartFromIdle. A flow in ProbeBW resumes at the
// path's bandwidth, even if it fell idle while sending faster or slower.
func (b *bbr) OnSend(s Send) {
	if s.InFlight > 0 {
		return
	}
	b.idleRestart = true
	b.path.aggregation.startInterval(s.Now)
	switch {
	case b.state.isProbeBW():
		b.setPacingRateWithGain(&s.Flow, 1)
	case b.state == bbrProbeRTT:
		b.checkProbeRTTDone(&s.Flow)
	}
	b.publish(&s.Flow)
}

// OnAck updates the model of the path, then the state, and last the pacing rate
// and cwnd that follow from them.
func (b *bbr) OnAck(a Ack) {
	a.Sample.AppLimited = a.Sample.AppLimited || b.probeRTT.heldBack(a.Sample.PriorDelivered)
	b.updateRound(&a)
	b.path.updateMaxBW(a.Sample)
	b.updateCongestionSignals(&a)
	b.path.aggregation.update(&a, b.bw(), b.cwnd)

	b.checkFullBWReached(&a)
	b.checkStartupDone()
	b.checkDrainDone(&a.Flow)
	b.updateProbeBWCyclePhase(&a)
	b.updateMinRTT(&a)
	b.handleProbeRTT(&a)
	b.idleRestart = false

	b.setPacingRateWithGain(&a.Flow, b.pacingGain())
	b.setCwnd(&a)
	b.publish(&a.Flow)
}

// updateRound counts rounds. Ack.RoundStart will not do, because BBR starts a
// new round when it changes state.
func (b *bbr) updateRound(a *Ack) {
	// Without SACK, a duplicate ACK delivers data but brings no sample.
	b.roundStart = a.Sample.Delivered > 0 && a.Sample.PriorDelivered >= b.nextRoundDelivered
	if b.roundStart {
		b.nextRoundDelivered = a.Delivered
		b.roundsInState++
		b.probeBW.roundsSinceProbeUp++
		b.path.aggregation.nextRound(b.fullBWReached)
	}
}

// startRound starts a round now, so that only data sent from now on can end it.
func (b *bbr) startRound(f *Flow) { b.nextRoundDelivered, b.roundStart = f.Delivered, false }

func (b *bbr) State() State { return b.published }

// publish makes the decision visible to the sender.
//
// The pacing rate stays zero until the first ACK. The draft paces the initial
// window, but any path takes one at once, and pacing it delays short replies.
func (b *bbr) publish(f *Flow) {
	b.cwnd = max(b.cwnd, f.MSS)
	b.published = State{Window: b.cwnd, PacingRate: b.pacingRate, Phase: bbrStates[b.state].name}
}
