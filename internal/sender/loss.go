package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// dupThresh is RFC 5681's three duplicate acknowledgments.
	dupThresh = 3
	// reorderPersistence is how many recoveries a widened reordering window
	// outlasts (RFC 8985, 6.2).
	reorderPersistence = 16
)

// rack is the state of RFC 8985's time-based loss detection.
type rack struct {
	// The latest transmission known to have arrived, and its round trip.
	serial uint64
	end    Seq
	rtt    time.Duration

	// highest is the highest offset delivered; priorHighest, before this ACK.
	highest, priorHighest Seq
	reorderingSeen        bool
	// widenings adds quarters of the minimum RTT to the reordering window, one
	// per round trip that saw a D-SACK; that round lasts until widenedUntil.
	widenings, persistence int
	widenedUntil           Seq
}

func (k *rack) beginAck() { k.priorHighest = k.highest }

// observe notes the delivery of a piece of r. earlierCopy says that what
// arrived was not r's retransmission.
func (k *rack) observe(piece Range, r *run, rtt time.Duration, earlierCopy bool) {
	if piece.End < k.priorHighest && (!r.retransmitted || earlierCopy) {
		k.reorderingSeen = true
	}
	k.highest = max(k.highest, piece.End)
	if !earlierCopy && (r.serial > k.serial || r.serial == k.serial && piece.End > k.end) {
		k.serial, k.end, k.rtt = r.serial, piece.End, rtt
	}
}

// widen answers a needless retransmission, once per round trip.
func (k *rack) widen(una, next Seq) {
	if una >= k.widenedUntil {
		k.widenings++
		k.widenedUntil, k.persistence = next, reorderPersistence
	}
}

func (k *rack) recovered() {
	if k.persistence--; k.persistence <= 0 {
		k.widenings, k.persistence = 0, 0
	}
}

func (s *Sender) reorderingWindow() time.Duration {
	if !s.rack.reorderingSeen && (s.episode.repairing() || s.selectivelyAcked() >= dupThresh*s.mss.current) {
		return 0
	}
	return min(time.Duration(1+s.rack.widenings)*s.rtt.least()/4, s.rtt.smoothed)
}

func (s *Sender) selectivelyAcked() cc.Bytes {
	return s.outstanding() - s.board.inFlight - s.board.lostBytes
}

// detectLosses marks what is lost by now, and returns how much of it signals
// congestion. It looks at one run more than it marks.
func (s *Sender) detectLosses(now cc.Time) (congested cc.Bytes) {
	s.timers.reorder = 0
	if !s.config.SACK {
		return s.detectLossWithoutSACK(now)
	}
	for r := s.board.oldest; r != nil && r.sentBefore(s.rack.serial, s.rack.end); r = s.board.oldest {
		if due := r.sentAt.Add(s.rack.rtt + s.reorderingWindow()); due > now {
			s.timers.reorder = due
			break
		}
		congested += s.declareLost(now, r)
	}
	return congested
}

// declareLost marks r, and returns its length unless its size explains the loss.
func (s *Sender) declareLost(now cc.Time, r *run) cc.Bytes {
	s.board.markLost(r)
	if r.sizeProbe {
		r.sizeProbe = false
		s.mss.probeLost(now)
		return 0
	}
	s.sampler.lost += r.Len()
	s.episode.highestLost = max(s.episode.highestLost, r.End)
	s.controller.OnLoss(cc.Loss{
		Flow: s.flow(now), Size: r.Len(),
		InFlightAtSend: r.flight.inFlight, LostSinceSend: s.sampler.lost - r.flight.lost,
		PriorDelivered: r.flight.delivered, AppLimited: r.flight.appLimited,
	})
	return r.Len()
}

// dupAcks stands in for SACK, as NewReno (RFC 6582) does: each duplicate
// acknowledgment says that some segment has left the network.
type dupAcks struct {
	count int
	// arrived is what the duplicates vouch for.
	arrived cc.Bytes
	// partialAcks counts those of the current recovery.
	partialAcks int
}

// countDuplicates returns the bytes that an ACK newly vouches for.
func (s *Sender) countDuplicates(now cc.Time, advance cc.Bytes, duplicate bool) (presumed cc.Bytes) {
	d, mss := &s.dupAcks, s.mss.current
	// One segment at least is the hole, however many duplicates a peer sends.
	most := max(0, s.outstanding()-mss)
	switch {
	case advance > 0:
		d.count = 0
		d.arrived = min(max(0, d.arrived-max(0, advance-mss)), most)
		if s.episode.recovering() && s.una < s.episode.end {
			d.partialAcks++
		} else {
			d.arrived, d.partialAcks = 0, 0
		}
	case duplicate && s.outstanding() > 0 && !s.episode.timedOut():
		d.count++
		presumed = min(mss, max(0, most-d.arrived), max(0, most-s.sampler.recount))
		d.arrived += presumed
		s.sampler.presume(now, presumed)
	}
	return presumed
}

func (s *Sender) detectLossWithoutSACK(now cc.Time) cc.Bytes {
	head := s.board.index.first
	if head == nil || head.lost || head.retransmitted || s.dupAcks.count < dupThresh && s.dupAcks.partialAcks == 0 {
		return 0
	}
	if !head.sizeProbe {
		s.board.split(head, head.Start.Add(s.mss.current))
	}
	return s.declareLost(now, head)
}
