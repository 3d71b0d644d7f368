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
		e.cause = cc.CauseLoss
	case e.active:
	case lost:
		s.beginEpisode(now, cc.CauseLoss, acked)
	case marked:
		s.beginEpisode(now, cc.CauseECN, acked)
	}
	if marked {
		e.marked += acked
		s.undo.possible = false
	}
}

func (s *Sender) beginEpisode(now cc.Time, cause cc.Cause, acked cc.Bytes) {
	e := &s.episode
	repeated := e.active && !e.inherited
	if !repeated {
		*e = episode{highestLost: e.highestLost, lostBefore: s.sampler.lost - s.board.lostBytes}
		// With nothing marked lost, a tail probe has already repaired a real loss.
		s.undo = undoState{possible: s.board.lostBytes > 0, from: s.una}
	}
	e.active, e.cause, e.end = true, cause, s.next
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
		e.quota = max(e.delivered-e.sent, acked)
		if safe {
			e.quota += min(acked, s.mss.current)
		}
		e.quota = min(e.quota, target-inFlight)
	}
	if e.sent == 0 {
		e.quota = max(e.quota, s.mss.current) // the fast retransmit
	}
}

// undoState gathers the evidence that the latest episode was needless.
type undoState struct {
	possible bool
	// from and to bound its retransmissions, of which unproven bytes have not
	// been reported as duplicates.
	from, to Seq
	unproven cc.Bytes
	// firstRetransmission is zero once the ACK for it has been examined.
	firstRetransmission cc.Time
	// timeoutOnly is set while timeouts are the only sign of loss.
	timeoutOnly bool
}

func (u *undoState) noteRetransmission(now cc.Time, rng Range) {
	if u.to == 0 && rng.Start == u.from {
		u.firstRetransmission = now
	}
	u.to = max(u.to, rng.End)
	u.unproven += rng.Len()
}

// judgeReduction undoes the latest episode if this acknowledgment proves it
// needless, in one of three ways.
func (s *Sender) judgeReduction(now cc.Time, ack *Ack, d *delivery, advanced bool, duplicate Range) {
	u := &s.undo
	if duplicate.Len() > 0 && (Range{u.from, u.to}).covers(duplicate) {
		u.unproven -= duplicate.Len()
		s.rack.widen(s.una, s.next)
	}
	if !u.possible {
		return
	}
	// RFC 3708: all that was resent had arrived already, and nothing else is missing.
	needless := u.unproven <= 0 && s.board.lostBytes == 0
	if advanced && u.firstRetransmission != 0 {
		// RFC 3522: the hole was filled by a segment older than its retransmission.
		needless = needless || ack.Echo != 0 && ack.Echo < u.firstRetransmission
		u.firstRetransmission = 0
	}
	// RFC 5682: data that the timeout gave up on arrived without being resent.
	needless = needless || s.episode.timedOut() && u.timeoutOnly && s.config.SACK && d.originalArrived
	if !needless {
		return
	}
	u.possible = false
	s.episode.active, s.episode.highestLost = false, 0
	s.dupAcks.partialAcks = 0
	s.board.unmarkLost()
	s.counters.Undone++
	s.controller.OnUndo(s.flow(now))
}
