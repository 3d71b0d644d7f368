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
	// probed is set if a tail probe has left since then. Another could spoil
	// every sample on a path that has grown longer (RFC 8985, 7.3).
	probed bool
	// timeouts counts those in a row, and windowProbes those since the window shut.
	timeouts, windowProbes int
	waitingSince           cc.Time
}

func (t *timers) progress(now cc.Time) { t.waitingSince, t.timeouts = now, 0 }

// relax takes back most of the back-off when an outage is evidently over,
// though no ACK can be timed yet. The next loss must not cost a minute.
func (t *timers) relax() {
	const doublings = 2
	t.backoff = min(t.backoff, doublings)
}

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
		t.persist = now.Add(s.backedOff(t.windowProbes))
		return Transmission{Range: Range{s.una - 1, s.una - 1}, MSS: s.mss.current}, true
	}
	return Transmission{}, false
}

func (s *Sender) restartRetransmitTimer(now cc.Time) {
	s.timers.retransmit = now.Add(s.backedOff(s.timers.backoff))
}

func (s *Sender) backedOff(doublings int) time.Duration {
	if s.hurried { // one doubling stays, for a round trip that has grown
		return min(s.rtt.backedOff(doublings), max(s.rtt.backedOff(1), hurriedRTO))
	}
	return s.rtt.backedOff(doublings)
}

func (s *Sender) rearmAfterAck(now cc.Time, advanced bool) {
	t := &s.timers
	if !advanced {
		return
	}
	t.progress(now)
	if s.outstanding() == 0 {
		t.retransmit, t.tailProbe = 0, 0
		if s.Drained() && !s.backlogged {
			s.board.shed()
		}
		return
	}
	if !s.dupAcks.dragging() {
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
	t.reorder, t.tailProbe = 0, 0
	head := s.board.index.first
	reneged := head == nil || head.Start != s.una
	if !reneged && head.lost && s.board.inFlight == 0 && !s.onTrial() {
		s.restartRetransmitTimer(now) // pacing holds the retransmission, so nothing is overdue
		return
	}
	t.backoff++
	t.timeouts++
	s.restartRetransmitTimer(now)
	if reneged {
		s.forgetSACKs(now)
		head = s.board.index.first
	}
	if s.isFIN(s.una) && !head.lost {
		s.board.markLost(head)
		return
	}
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
	verdict := timeoutReal
	if s.config.SACK && (!s.episode.active || s.undo.timeout == timeoutSuspect) {
		verdict = timeoutSuspect
	}
	s.beginEpisode(now, cc.CauseTimeout, 0)
	s.undo.timeout, s.undo.possible = verdict, s.undo.possible && !reneged
}

// forgetSACKs answers a peer that discarded data after reporting it, which
// shows as a cumulative acknowledgment that stops short of it (RFC 2018, 8).
// That data counts as delivered again, or the window could not grow to resend it.
func (s *Sender) forgetSACKs(now cc.Time) {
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
	return s.config.SACK && s.tail.end == 0 && !s.timers.probed && !s.episode.repairing() &&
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
	s.timers.probed = true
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
