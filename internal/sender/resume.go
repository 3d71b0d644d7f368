package sender

import (
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Flight is data that another sender transmitted at one time. It starts where the
// flight before it ends.
type Flight struct {
	End    Seq
	SentAt cc.Time
}

// longestAckDelay is more than Linux commonly delays an acknowledgment.
const longestAckDelay = 50 * time.Millisecond

// ExpectRTT may come before Resume, with the round trip that the other sender's data has lately
// had. On a slow link that can be many times the handshake's, by which the path would seem
// as many times faster than it is. A smaller difference may be chance, and is ignored.
func (s *Sender) ExpectRTT(rtt time.Duration) {
	if e := &s.rtt; e.smoothed > 0 && rtt > 2*e.smoothed+longestAckDelay {
		e.smoothed, e.variation = rtt, rtt/2
	}
}

// Resume takes a stream over from another sender, before this one has any data. The
// peer has all below acknowledged, and the flights are on their way to it. They
// count as ours from now on, and the window starts no smaller than they are.
func (s *Sender) Resume(now cc.Time, acknowledged Seq, flights []Flight) error {
	s.una, s.next, s.end, s.vouched = acknowledged, acknowledged, acknowledged, acknowledged
	s.skipped, s.windowEnd = cc.Bytes(acknowledged), acknowledged.Add(s.config.PeerWindow)
	for _, f := range flights {
		s.end = f.End
		s.transmit(f.SentAt, Range{s.next, f.End}, false)
	}
	s.copies.below = s.end // the flights may have been retransmissions
	return s.Inherit(now, s.outstanding())
}

// Inherit follows Resume, and raises the window to one that the other sender had reached.
func (s *Sender) Inherit(now cc.Time, window cc.Bytes) error {
	if window <= s.window() {
		return nil
	}
	controller, err := cc.New(s.config.Congestion, cc.Start{
		Flow: s.flow(now), Window: window, Threshold: math.MaxInt64, SACK: s.config.SACK, Seed: s.config.Seed,
	})
	if err == nil {
		s.controller, s.usage.limited = controller, true
	}
	return err
}
