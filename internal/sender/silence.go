package sender

import "github.com/longhaul-proxy/longhaul/cc"

// Timeouts returns how many have come in a row, with no progress between them.
func (s *Sender) Timeouts() int { return s.timers.timeouts }

// Retry says that there is reason to hope after a timeout. The next retransmission
// does not wait out the back-off, and the time for giving up starts again.
func (s *Sender) Retry(now cc.Time) {
	if t := &s.timers; t.timeouts > 0 && t.retransmit != 0 {
		t.waitingSince = now
		t.retransmit = min(t.retransmit, max(now, s.lastSent.Add(s.rtt.timeout())))
	}
}

// Hurry says that the flow will soon be reset unless its data is delivered. From now on
// retransmissions and window probes back off only to about a second, or a few lost
// packets would use that time up. This departs from RFC 6298, 2.5.
func (s *Sender) Hurry(now cc.Time) {
	s.hurried = true
	t := &s.timers
	t.retransmit = min(t.retransmit, now.Add(s.backedOff(t.backoff)))
	t.persist = min(t.persist, now.Add(s.backedOff(t.windowProbes)))
}
