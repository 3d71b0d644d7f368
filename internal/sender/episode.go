package sender

import (
	"math"

	"github.com/longhaul-proxy/longhaul/cc"
)

// episode is one response to congestion. It lasts until all that was
// outstanding at its start is acknowledged.
type episode struct {
	active bool
	cause  cc.Cause
	end    Seq
	// inherited is set if the controller took over after the episode began.
	inherited bool
	// highestLost shows whether data sent since the start was lost too.
	highestLost Seq
	// urgent lets the first retransmission go whatever the window.
	urgent bool

	lostBefore, retransmitted, marked cc.Bytes

	// Proportional Rate Reduction, with RFC 6937's RecoverFS, prr_delivered,
	// prr_out and sndcnt.
	proportional                bool
	flightSize, delivered, sent cc.Bytes
	quota                       cc.Bytes
}

func (e *episode) timedOut() bool   { return e.active && e.cause == cc.CauseTimeout }
func (e *episode) recovering() bool { return e.active && e.cause != cc.CauseTimeout }
func (e *episode) repairing() bool  { return e.active && e.cause != cc.CauseECN }

// advanceEpisode ends and starts episodes after the losses, the mark and the
// delivery that one event brought.
func (s *Sender) advanceEpisode(now cc.Time, lost, marked bool, acked cc.Bytes) {
	e := &s.episode
	if e.active && s.una >= e.end {
		lost = lost || e.highestLost > s.una
		s.endEpisode(now)
	}
	// The peer echoes a mark until it sees CWR, which went out with data past e.end.
	marked = marked && (e.active || s.una > e.end)
	switch {
	case e.active && lost && e.cause == cc.CauseECN:
		e.cause, e.urgent = cc.CauseLoss, true
	case e.active:
	case lost:
		s.beginEpisode(now, cc.CauseLoss, acked)
	case marked:
		s.beginEpisode(now, cc.CauseECN, acked)
	}
	if marked {
		e.marked += acked
	}
}

func (s *Sender) beginEpisode(now cc.Time, cause cc.Cause, acked cc.Bytes) {
	e := &s.episode
	repeated := e.active && !e.inherited
	if !repeated {
		*e = episode{highestLost: e.highestLost, lostBefore: s.sampler.lost - s.board.lostBytes}
		s.beginUndo()
	}
	e.active, e.cause, e.end, e.urgent = true, cause, s.next, cause != cc.CauseECN
	e.flightSize = max(s.inFlight()+s.board.lostBytes+acked, 1)
	if cause == cc.CauseTimeout {
		s.counters.Timeouts++
	} else {
		s.counters.LossEvents++
	}
	s.tail = tailProbe{}
	s.announceReduction = s.config.ECN

	reduction := s.controller.OnCongestion(cc.Congestion{Flow: s.flow(now), Cause: cause, Repeated: repeated})
	e.proportional = reduction == cc.ReduceProportionally && cause != cc.CauseTimeout
}

func (s *Sender) endEpisode(now cc.Time) {
	e := &s.episode
	e.active = false
	s.rack.recovered()
	if !e.inherited {
		s.controller.OnRecovered(cc.Recovered{
			Flow: s.flow(now), Cause: e.cause,
			Retransmitted: e.retransmitted, DeclaredLost: s.sampler.lost - e.lostBefore, Marked: e.marked,
		})
	}
}

// updateQuota works out what PRR lets us send now. safe is RFC 9937's test for
// growing faster than packet conservation: progress, and no further loss.
func (s *Sender) updateQuota(acked cc.Bytes, safe bool) {
	e := &s.episode
	if !e.active || !e.proportional {
		return
	}
	e.delivered += acked
	target, inFlight := s.window(), s.inFlight()
	if inFlight > target {
		share := float64(e.delivered) * float64(target) / float64(e.flightSize)
		e.quota = cc.Bytes(math.Ceil(share)) - e.sent
	} else {
		// What pacing or a batch of ACKs left unspent still stands.
		e.quota = max(e.delivered-e.sent, max(e.quota, 0)+acked)
		if safe {
			e.quota += min(acked, s.mss.current)
		}
		e.quota = min(e.quota, target-inFlight)
	}
}
