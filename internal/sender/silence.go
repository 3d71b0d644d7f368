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
