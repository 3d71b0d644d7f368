package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// giveUpAfter is how long Linux retransmits with its default tcp_retries2.
	giveUpAfter = 924 * time.Second
	// minProbeTimeout keeps a busy peer next door from looking like a lost tail.
	minProbeTimeout = 10 * time.Millisecond
)

// timers holds the deadlines, each zero when it is not running.
type timers struct {
	reorder, tailProbe, retransmit, persist cc.Time
	// resume is when pacing next allows a transmission.
	resume cc.Time

	// backoff counts doublings of the timeout since the last RTT sample.
	backoff int
	// timeouts counts those in a row, and windowProbes those since the window shut.
	timeouts, windowProbes int
	waitingSince           cc.Time
}

func (t *timers) progress(now cc.Time) { t.waitingSince, t.timeouts = now, 0 }

func due(deadline, now cc.Time) bool { return deadline != 0 && deadline <= now }

// Deadline returns when Next must be called if nothing else happens first. An
// idle sender has none.
func (s *Sender) Deadline() (deadline cc.Time, ok bool) {
	t := &s.timers
	for _, at := range [...]cc.Time{t.reorder, t.tailProbe, t.retransmit, t.persist, t.resume} {
		if at != 0 && (deadline == 0 || at < deadline) {
			deadline = at
		}
	}
	return deadline, deadline != 0
}

// expire runs the timers that are due, and returns a probe if one asks for it.
func (s *Sender) expire(now cc.Time) (Transmission, bool) {
	t := &s.timers
	if due(t.reorder, now) {
		s.advanceEpisode(now, s.detectLosses(now) > 0, false, 0)
		s.updateQuota(0, false)
	}
	if (due(t.retransmit, now) || due(t.persist, now)) && now.Sub(t.waitingSince) >= giveUpAfter {
		s.err, s.timers = ErrTimeout, timers{}
	}
	if due(t.tailProbe, now) {
		if t.tailProbe = 0; s.mayProbeTail() {
			return s.probeTail(now), true
		}
	}
	if due(t.retransmit, now) {
		s.timeOut(now)
	}
	if due(t.persist, now) && s.windowEnd <= s.next {
		t.windowProbes++
		t.persist = now.Add(s.rtt.backedOff(t.windowProbes))
		return Transmission{Range: Range{s.una - 1, s.una - 1}, MSS: s.mss.current}, true
	}
	return Transmission{}, false
}

func (s *Sender) restartRetransmitTimer(now cc.Time) {
	s.timers.retransmit = now.Add(s.rtt.backedOff(s.timers.backoff))
}

func (s *Sender) rearmAfterAck(now cc.Time, advanced bool) {
	t := &s.timers
	if !advanced {
		return
	}
	t.progress(now)
	if s.outstanding() == 0 {
		t.retransmit, t.tailProbe = 0, 0
		if s.Drained() {
			s.board.shed()
		}
		return
	}
	// Without SACK a recovery mends one hole per round trip, so let the timer
	// end a long one (RFC 6582, section 4).
	if s.dupAcks.partialAcks <= 1 {
		s.restartRetransmitTimer(now)
	}
	s.armTailProbe(now)
}

// awaitWindow starts zero-window probes if no acknowledgment is to be expected.
func (s *Sender) awaitWindow(now cc.Time) {
	if t := &s.timers; s.outstanding() == 0 && t.persist == 0 {
		t.progress(now)
		t.persist = now.Add(s.rtt.timeout())
	}
}

// timeOut answers the expiry of the retransmission timer.
func (s *Sender) timeOut(now cc.Time) {
	t := &s.timers
	t.backoff++
	t.timeouts++
	t.reorder, t.tailProbe = 0, 0
	s.restartRetransmitTimer(now)

	timeoutOnly := s.undo.timeoutOnly || !s.episode.active
	if head := s.board.index.first; head == nil || head.Start != s.una {
		s.forgetSACKs(now)
		timeoutOnly = false
	}
	head := s.board.index.first
	if t.timeouts >= blackHoleTimeouts {
		s.mss.suspectBlackHole(now, head.Len())
	}
	if !head.lost {
		s.declareLost(now, head)
	}
	// What was sent within the last round trip may yet arrive (RFC 8985, 6.3).
	recent := now.Add(-s.rack.rtt - s.reorderingWindow())
	for r := s.board.oldest; r != nil && (!s.config.SACK || r.sentAt <= recent); r = s.board.oldest {
		s.declareLost(now, r)
	}
	s.dupAcks = dupAcks{}
	s.beginEpisode(now, cc.CauseTimeout, 0)
	s.undo.timeoutOnly = timeoutOnly
}

// forgetSACKs answers a peer that discarded data after reporting it, which
// shows as a cumulative acknowledgment that stops short of it (RFC 2018, 8).
func (s *Sender) forgetSACKs(now cc.Time) {
	s.sampler.recount += s.selectivelyAcked()
	s.mss.abandonProbe()
	st := s.newStamp(now, 0)
	st.retransmitted = true
	s.board.send(Range{s.una, s.next}, st)
}

// tailProbe is RFC 8985's loss probe, of which one may be outstanding.
type tailProbe struct {
	end           Seq // zero if there is none
	retransmitted bool
}

func (s *Sender) mayProbeTail() bool {
	return s.config.SACK && s.tail.end == 0 && !s.episode.repairing() &&
		s.outstanding() > 0 && s.board.inFlight == s.outstanding()
}

func (s *Sender) armTailProbe(now cc.Time) {
	if s.timers.tailProbe = 0; !s.mayProbeTail() {
		return
	}
	timeout := max(2*s.rtt.smoothed, minProbeTimeout)
	if s.rtt.smoothed == 0 {
		timeout = initialRTO
	} else if s.outstanding() <= s.mss.current {
		timeout += rtoMargin // the ACK for a lone segment may be delayed
	}
	s.timers.tailProbe = min(now.Add(timeout), s.timers.retransmit)
}

// probeTail sends one segment to draw an acknowledgment: new data if the peer
// has room for it, and otherwise the last segment again.
func (s *Sender) probeTail(now cc.Time) Transmission {
	rng := Range{s.next, min(s.end, s.next.Add(s.mss.current))}
	if rng.Len() == 0 || rng.End > s.windowEnd {
		last := s.board.index.last
		rng = Range{max(last.Start, s.next.Add(-s.mss.current)), s.next}
		if last.sizeProbe {
			s.declareLost(now, last)
		}
	}
	s.tail = tailProbe{end: rng.End, retransmitted: rng.Start < s.next}
	t := s.transmit(now, rng, false)
	s.restartRetransmitTimer(now)
	return t
}

// judge reports whether the probe repaired a loss that nothing else will
// reveal (RFC 8985, 7.4).
func (p *tailProbe) judge(ack *Ack, duplicate Range, bareDuplicate bool) (repaired bool) {
	if p.end == 0 || ack.Cumulative < p.end {
		return false
	}
	needless := !p.retransmitted || duplicate.End == p.end || bareDuplicate
	if !needless && ack.Cumulative == p.end {
		return false // a D-SACK may still come
	}
	*p = tailProbe{}
	return !needless
}
