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
	// The latest transmission known to have arrived.
	serial uint64
	end    Seq
	// rtt is the round trip of the latest transmission in the latest delivery,
	// whose serial is rttSerial while that ACK is read.
	rtt       time.Duration
	rttSerial uint64

	// highest is the highest offset delivered; priorHighest, before this ACK.
	highest, priorHighest Seq
	reorderingSeen        bool
	// widenings adds quarters of the minimum RTT to the reordering window, one
	// per round trip that saw a D-SACK; that round lasts until widenedUntil.
	widenings, persistence int
	widenedUntil           Seq
}

func (k *rack) beginAck() { k.priorHighest, k.rttSerial = k.highest, 0 }

// observe notes the delivery of a piece of r. earlierCopy says that what
// arrived was not r's retransmission.
func (k *rack) observe(piece Range, r *run, rtt time.Duration, earlierCopy bool) {
	if piece.End < k.priorHighest && (!r.retransmitted || earlierCopy) {
		k.reorderingSeen = true
	}
	k.highest = max(k.highest, piece.End)
	if earlierCopy {
		return
	}
	if r.serial > k.rttSerial {
		k.rtt, k.rttSerial = rtt, r.serial
	}
	if r.serial > k.serial || r.serial == k.serial && piece.End > k.end {
		k.serial, k.end = r.serial, piece.End
	}
}

// widen answers a needless fast retransmission, once per round trip.
func (k *rack) widen(una, next Seq) {
	k.reorderingSeen = true
	if una > k.widenedUntil || k.widenings == 0 {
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
	alone := !s.episode.active && s.board.lostBytes == 0
	s.board.markLost(r)
	if r.sizeProbe {
		r.sizeProbe = false
		if alone {
			s.mss.probeLost(now)
			return 0
		}
		s.mss.abandonProbe() // among other losses it proves nothing (RFC 4821, 7.6.4)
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

// dragging reports whether the retransmission timer is to run on. Without SACK
// a recovery mends one hole per round trip, so the timer ends a long one
// (RFC 6582, section 4).
func (d *dupAcks) dragging() bool { return d.partialAcks > 1 }

func (s *Sender) countDuplicates(advance cc.Bytes, duplicate bool) {
	d, e, mss := &s.dupAcks, &s.episode, s.mss.current
	// One segment at least is the hole, however many duplicates a peer sends.
	most := max(0, s.outstanding()-mss)
	// A timeout resends data that had arrived, which draws duplicates (RFC 6582, 4).
	ownDoing := e.cause == cc.CauseTimeout && (e.active || s.una == e.end)
	switch {
	case advance > 0 && e.active && e.cause == cc.CauseLoss && s.una < e.end:
		d.count = 0
		d.partialAcks++
		d.arrived = min(max(0, d.arrived-max(0, advance-mss)), most)
	case advance > 0:
		*d = dupAcks{}
	case duplicate && s.outstanding() > 0 && !ownDoing:
		d.count++
		d.arrived = min(d.arrived+mss, most)
	}
}

// estimateDelivery returns the bytes that an ACK newly vouches for. What
// duplicates vouched for does not count again when it is acknowledged, except
// that slow start after a timeout needs credit for all that it has resent.
func (s *Sender) estimateDelivery(resent cc.Bytes) cc.Bytes {
	news := max(0, s.una.Add(s.dupAcks.arrived).Sub(s.vouched))
	if s.episode.timedOut() {
		news = max(news, resent)
	}
	s.vouched = min(s.vouched.Add(news), s.next)
	return news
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
