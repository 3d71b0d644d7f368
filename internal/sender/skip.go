package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// copies is what another sender may have sent before we did: the stream below an offset,
// and any of it until a time. The ACK for such a copy comes too soon after ours.
type copies struct {
	below Seq
	until cc.Time
}

// ExpectCopies says that some of the stream may be on another way to the peer.
func (s *Sender) ExpectCopies(now cc.Time) { s.copies.until = now.Add(s.rtt.timeout()) }

// credibleRTT keeps the ACK for a copy from lowering the least RTT, on which an
// algorithm would go on building for long. It returns zero for no sample.
func (s *Sender) credibleRTT(now cc.Time, piece Range, elapsed time.Duration) time.Duration {
	if now >= s.copies.until && piece.Start >= s.copies.below {
		return elapsed
	}
	if s.rtt.least() == 0 {
		return 0
	}
	return max(elapsed, s.rtt.least())
}

// Skip says that the peer has all below seq, though some of it was never sent:
// it got there another way. window is the peer's, counted from seq. Skip goes no
// further than what was supplied, and returns how much now need not be sent.
func (s *Sender) Skip(now cc.Time, seq Seq, window cc.Bytes) cc.Bytes {
	seq = min(seq, s.end)
	skipped := seq.Sub(s.next)
	if skipped <= 0 || s.err != nil {
		return 0
	}
	if s.episode.timedOut() && s.undo.possible {
		s.undoEpisode(now) // the peer was answering, with numbers that we could not yet believe
	}
	// Only what we sent says anything of the path.
	s.OnAck(now, &Ack{Cumulative: s.next, Window: skipped + window, Piggybacked: true})
	s.skipped += min(seq, s.dataEnd()).Sub(s.next)
	s.una, s.next, s.vouched = seq, seq, s.vouched.Add(skipped)
	return skipped
}
