package sender

import "github.com/longhaul-proxy/longhaul/cc"

// ExpectCopies says that some of the stream may be on another way to the peer. An ACK
// for that copy can come at any time after we have sent ours, so until it has had time
// to arrive no sample lowers the least RTT. A model of the path would rest on that for long.
func (s *Sender) ExpectCopies(now cc.Time) { s.rtt.copiesEnd = now.Add(s.rtt.timeout()) }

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
