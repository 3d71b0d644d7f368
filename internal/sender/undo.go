package sender

import "github.com/longhaul-proxy/longhaul/cc"

// undoState gathers the evidence that the latest episode was needless.
type undoState struct {
	possible bool
	// from and to bound its retransmissions, of which unproven bytes have not
	// been reported as duplicates.
	from, to Seq
	unproven cc.Bytes
	// firstRetransmission is when the data at from was first resent. It is zero
	// before that, and once an ACK has echoed a later timestamp.
	firstRetransmission cc.Time
	resent              bool
	timeout             timeoutVerdict
	// fastEnd is the highest offset that RACK has had resent, in any episode.
	fastEnd Seq
}

// timeoutVerdict is how far F-RTO (RFC 5682) has got.
type timeoutVerdict int

const (
	timeoutReal    timeoutVerdict = iota // or there was none
	timeoutSuspect                       // timeouts are the only sign of loss
	timeoutOnTrial                       // new data goes first, so that the next ACK is unambiguous
)

// beginUndo starts on the evidence for a new episode.
func (s *Sender) beginUndo() {
	s.undo = undoState{
		// With nothing marked lost, a real loss has been repaired already.
		possible: s.board.lostBytes > 0,
		// Earlier retransmissions that are still out must prove needless too,
		// or their duplicates would be taken for this episode's.
		from: s.una, to: max(s.undo.to, s.tail.end), unproven: s.board.resentBytes,
		fastEnd: s.undo.fastEnd,
	}
	if head := s.board.index.first; head != nil && head.retransmitted {
		s.undo.firstRetransmission, s.undo.resent = head.sentAt, true
	}
}

func (u *undoState) noteRetransmission(now cc.Time, rng Range, cause cc.Cause) {
	if !u.resent && rng.Start == u.from {
		u.firstRetransmission = now
	}
	u.resent = true
	u.to = max(u.to, rng.End)
	u.unproven += rng.Len()
	if cause == cc.CauseLoss {
		u.fastEnd = max(u.fastEnd, rng.End)
	}
}

// noteDuplicate takes a D-SACK block, which may be empty.
func (s *Sender) noteDuplicate(duplicate Range) {
	if duplicate.Len() <= 0 {
		return
	}
	u := &s.undo
	if duplicate.End <= u.fastEnd {
		s.rack.widen(s.una, s.next)
	}
	if (Range{u.from, u.to}).covers(duplicate) {
		u.unproven -= duplicate.Len()
		// More duplicates than retransmissions are the network's (RFC 3708, 3).
		u.possible = u.possible && u.unproven >= 0
	}
}

// provesNeedless reports whether an acknowledgment shows, in one of three ways,
// that the latest episode was needless.
func (s *Sender) provesNeedless(ack *Ack, d *delivery, advanced bool, duplicate Range) bool {
	u := &s.undo
	switch {
	case !u.possible:
		return false
	case u.unproven == 0 && s.board.lostBytes == 0:
		return true // RFC 3708: all that was resent had arrived, and nothing else is missing
	case duplicate.Len() > 0 && s.episode.timedOut() && duplicate.Start >= u.from:
		// The retransmission drew this ACK, so what it leaves out is not merely late.
		u.firstRetransmission, u.timeout = 0, timeoutReal
		return false
	}
	return advanced && s.echoesOriginal(ack.Echo) || s.timeoutWasEarly(d, advanced)
}

// echoesOriginal is RFC 3522: the hole was filled by a segment older than its
// retransmission. One late segment excuses a timeout, but not other holes.
func (s *Sender) echoesOriginal(echo cc.Time) bool {
	u := &s.undo
	if echo == 0 || u.firstRetransmission == 0 {
		return false
	}
	if echo >= u.firstRetransmission {
		u.firstRetransmission, u.timeout = 0, timeoutReal
		return false
	}
	return s.episode.timedOut() || s.board.lostBytes+s.board.resentBytes == 0
}

// timeoutWasEarly is RFC 5682: data that the timeout gave up on arrived without
// being resent.
func (s *Sender) timeoutWasEarly(d *delivery, advanced bool) bool {
	u := &s.undo
	switch {
	case u.timeout == timeoutReal || !s.episode.timedOut() || d.bytes == 0:
	case d.originalArrived:
		return true
	case u.timeout == timeoutSuspect && advanced:
		u.timeout = timeoutOnTrial
	case u.timeout == timeoutOnTrial:
		u.timeout = timeoutReal
	}
	return false
}

func (s *Sender) onTrial() bool {
	return s.undo.timeout == timeoutOnTrial && s.undo.possible && s.episode.timedOut()
}

func (s *Sender) undoEpisode(now cc.Time) {
	if s.episode.timedOut() {
		s.rack.serial = 0 // what seemed to be a retransmission arriving was not
	}
	s.undo.possible = false
	s.episode.active, s.episode.highestLost = false, 0
	s.dupAcks.partialAcks = 0
	if s.outstanding() > 0 {
		// An outage that took ACKs as well as data can pass for a delay.
		s.timers.relax()
	}
	s.board.unmarkLost()
	s.counters.Undone++
	s.controller.OnUndo(s.flow(now))
}
