package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// jumpShare is the part of the saved window that goes out before any of it is
	// acknowledged. RFC 9959 allows a half, at the pace that we use. A quarter still
	// fits a common buffer if the path has lost nine tenths of its rate.
	jumpShare = 4
	// jumpRounds is how long a flow may take to use its jump.
	jumpRounds = 16
	// A queue has built once jumpSamples RTTs in a row are an eighth above the least,
	// and at least jumpRise. HyStart++ (RFC 9406) has the same bounds.
	jumpSamples = 4
	jumpRise    = 4 * time.Millisecond
)

// jumpPhase is one of RFC 9959's, which follow its Reconnaissance Phase.
type jumpPhase int

const (
	jumpUnvalidated jumpPhase = iota // nothing sent since the jump has been acknowledged
	jumpValidating                   // the window grows to the saved one as that arrives
	jumpSafeRetreat                  // the path objected, and the rest of the jump drains
	jumpNormal                       // the algorithm decides alone
)

// jump is Careful Resume (RFC 9959): it lets a new flow send at a rate that its
// path carried before. The flow's own algorithm hears every event and starts up as
// usual, so its window holds only what has been delivered. The jump overrules it
// until it has caught up, or until the path objects.
type jump struct {
	cc.Controller
	phase jumpPhase
	// rate and savedCwnd are the flow's part of what the path carried.
	rate      cc.Rate
	savedCwnd cc.Bytes
	// jumpRate and jumpCwnd are where it starts.
	jumpRate cc.Rate
	jumpCwnd cc.Bytes
	expires  cc.Time
	// Flow.Delivered and Flow.InFlight at the jump, and what has arrived of the data sent since.
	mark, flight, validated cc.Bytes
	// used is the most in flight lately. What the flow leaves unused proves nothing.
	used cc.Bytes
	// late counts the latest RTT samples that showed a queue.
	late int
	// A retreat holds the window at retreatCwnd until retreatEnd bytes are delivered or lost.
	retreatCwnd, retreatEnd cc.Bytes
	// pipeSize is what the path was seen to hold, once a retreat is over.
	pipeSize cc.Bytes
	// settles is set if the path has no more for the flow than savedCwnd, and settled once
	// the algorithm has reached that.
	settles, settled bool
	// refuted is set if the path turned out not to have the room.
	refuted bool
}

// Delivered returns how much the peer has acknowledged, in any order.
func (s *Sender) Delivered() cc.Bytes { return s.delivered() }

// MinRTT returns the least round trip of the last few minutes, or zero before the first.
func (s *Sender) MinRTT() time.Duration { return s.rtt.least() }

// Queued reports whether the round trip shows a queue.
func (s *Sender) Queued() bool { return showsQueue(s.rtt.smoothed, s.rtt.least()) }

func showsQueue(rtt, least time.Duration) bool { return rtt > least+max(least/8, jumpRise) }

// Hungry reports whether the application has more to send than the algorithm's window holds.
func (s *Sender) Hungry() bool { return s.backlogged || s.end.Sub(s.una) > s.window() }

// Jump lets the flow go up to a rate that its path carried at a round trip of rtt.
// Until that is confirmed, the path is taken to carry no more than ceiling. Jump does
// nothing if the flow has met congestion, or would not gain.
func (s *Sender) Jump(now cc.Time, rate cc.Rate, rtt time.Duration, ceiling cc.Rate) {
	least := s.rtt.least()
	savedCwnd := rate.Over(min(rtt, least))
	if s.counters.LossEvents+s.counters.Timeouts > 0 || savedCwnd < 2*s.window() {
		return
	}
	rate = cc.RateOf(savedCwnd, least)
	first := min(rate, ceiling)
	s.controller = &jump{
		Controller: s.controller, rate: rate, savedCwnd: savedCwnd, jumpRate: first / 2, jumpCwnd: first.Over(least) / jumpShare,
		expires: now.Add(jumpRounds * least), mark: s.delivered(), flight: s.inFlight(),
	}
}

// SettleAfterJump says that the jump's rate is all that the path has for the flow. The
// algorithm will then go on from there in its steady state. Slow start would only
// overflow the queue.
func (s *Sender) SettleAfterJump() {
	if j, ok := s.controller.(*jump); ok {
		j.settles = true
	}
}

// JumpOutcome reports whether a jump still governs the flow, and whether the path
// has answered it with a queue, a loss or a mark.
func (s *Sender) JumpOutcome() (jumping, refuted bool) {
	j, ok := s.controller.(*jump)
	return ok && j.phase != jumpNormal, ok && j.refuted
}

// EndJump leaves the flow to its algorithm.
func (s *Sender) EndJump(now cc.Time) {
	j, ok := s.controller.(*jump)
	if !ok {
		return
	}
	s.controller = j.Controller
	switch {
	case j.settled:
		s.restartAlgorithm(now, j.savedCwnd, j.savedCwnd)
	case j.pipeSize > 0 && j.Controller.State().Threshold > 0:
		// The algorithm set its threshold at the first loss, before most of the jump had
		// arrived. The RFC takes it from all that did.
		s.restartAlgorithm(now, j.pipeSize/2, j.pipeSize)
	}
}

func (s *Sender) restartAlgorithm(now cc.Time, window, threshold cc.Bytes) {
	start := cc.Start{Flow: s.flow(now), Window: window, Threshold: threshold, SACK: s.config.SACK, Seed: s.config.Seed}
	start.Recovering = false
	if controller, err := cc.New(s.config.Congestion, start); err == nil {
		s.controller, s.episode.inherited, s.undo.possible = controller, true, false
	}
}

func (j *jump) OnSend(s cc.Send) {
	if j.Controller.OnSend(s); s.Idle > 2*s.SmoothedRTT || s.Now >= j.expires {
		j.phase = jumpNormal
	}
}

func (j *jump) OnAck(a cc.Ack) {
	j.Controller.OnAck(a)
	switch {
	case j.phase == jumpNormal:
	case j.phase == jumpSafeRetreat:
		if a.Delivered+a.Lost >= j.retreatEnd {
			j.phase, j.pipeSize = jumpNormal, min(a.Delivered-j.mark, a.MaxInFlight)
		}
	case a.Now >= j.expires:
		j.phase = jumpNormal
	case j.caughtUp(&a):
		j.phase, j.settled = jumpNormal, j.settles
	case a.Sample.PriorDelivered >= j.mark:
		j.validate(&a)
	}
}

// caughtUp reports whether the algorithm can take over. A flow that settles must have
// the saved window in flight, since an algorithm may take its rate from that.
func (j *jump) caughtUp(a *cc.Ack) bool {
	return j.Controller.State().Window >= j.savedCwnd && (!j.settles || a.InFlight+a.Acked >= j.savedCwnd-j.savedCwnd/8)
}

// validate takes an acknowledgment of data sent since the jump. A queue ends the
// jump too, which the RFC leaves open: it comes before the losses do.
func (j *jump) validate(a *cc.Ack) {
	j.phase, j.validated, j.used = jumpValidating, j.validated+a.Acked, a.MaxInFlight
	switch {
	case showsQueue(a.RTT, a.MinRTT):
		j.late++
	case a.RTT > 0:
		j.late = 0
	}
	if j.late >= jumpSamples {
		j.retreat(&a.Flow, j.savedCwnd)
	}
}

// retreat leaves the window to the algorithm, up to cwnd, until what is in flight has drained.
func (j *jump) retreat(f *cc.Flow, cwnd cc.Bytes) {
	j.phase, j.refuted = jumpSafeRetreat, true
	j.retreatCwnd, j.retreatEnd = cwnd, f.Delivered+f.Lost+f.InFlight
}

func (j *jump) OnCongestion(c cc.Congestion) cc.Reduction {
	if c.Cause == cc.CauseTimeout {
		j.phase, j.refuted, j.pipeSize = jumpNormal, true, 0
	} else if j.phase != jumpNormal {
		pipeSize := min(j.flight+c.Delivered-j.mark, j.savedCwnd)
		j.retreat(&c.Flow, max(min(pipeSize/2, j.State().Window), 2*c.MSS))
		j.Controller.OnCongestion(c)
		return cc.ReduceDirectly
	}
	return j.Controller.OnCongestion(c)
}

func (j *jump) OnUndo(f cc.Flow) {
	j.Controller.OnUndo(f)
	j.phase = jumpNormal
}

func (j *jump) State() cc.State {
	s := j.Controller.State()
	switch j.phase {
	case jumpUnvalidated:
		s.Window, s.PacingRate, s.Phase = max(s.Window, j.jumpCwnd), max(s.PacingRate, j.jumpRate), "resume"
	case jumpValidating:
		lifted := min(j.jumpCwnd+(jumpShare-1)*j.validated, jumpShare*j.used, j.savedCwnd)
		s.Window, s.PacingRate, s.Phase = max(s.Window, lifted), j.rate, "resume"
	case jumpSafeRetreat:
		s.Window, s.Phase = min(s.Window, j.retreatCwnd), "retreat"
	case jumpNormal:
	}
	return s
}
