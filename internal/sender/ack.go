package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Ack is the acknowledgment that an acceptable segment carried.
type Ack struct {
	Cumulative Seq
	// Window is the peer's receive window, counted from Cumulative.
	Window cc.Bytes
	// SACK holds the blocks in the order sent; the first may be a D-SACK.
	SACK []Range
	// Echo is the latest instant at which the segment whose timestamp is echoed
	// can have been sent, or zero without timestamps.
	Echo cc.Time
	// Marked is the ECN-Echo flag.
	Marked bool
	// Piggybacked is set if the segment also carried data or a FIN.
	Piggybacked bool
}

// delivery gathers what one acknowledgment reports.
type delivery struct {
	// resent is the part of bytes that had been retransmitted.
	bytes, resent cc.Bytes
	// newest is the latest transmission among the data delivered.
	newest stamp
	// rtt is newest's round trip, or zero if that cannot be told (Karn). Older
	// data will not do in its place, since its own ACK may have been lost.
	rtt time.Duration
	// originalArrived is set if data that was declared lost arrived unaided.
	originalArrived bool
}

// OnAck takes an acknowledgment. One for data never sent changes nothing.
func (s *Sender) OnAck(now cc.Time, ack *Ack) {
	if s.err != nil || ack.Cumulative > s.next {
		return
	}
	advance := max(0, ack.Cumulative.Sub(s.una))
	windowMoved := s.updateWindow(now, ack)
	duplicate, blocks := splitDuplicate(ack)

	var d delivery
	s.rack.beginAck()
	if advance > 0 {
		s.deliver(now, &d, Range{s.una, ack.Cumulative}, ack.Echo)
		s.una = ack.Cumulative
	}
	if s.config.SACK {
		s.deliverSelectively(now, &d, blocks)
	}
	acked := d.bytes
	bareDuplicate := ack.Cumulative == s.una && advance == 0 && !ack.Piggybacked && !windowMoved && len(ack.SACK) == 0
	if !s.config.SACK {
		s.countDuplicates(advance, bareDuplicate)
		acked = s.estimateDelivery(d.resent)
	}
	s.sampler.deliver(now, acked)
	if d.rtt > 0 {
		s.rtt.observe(now, d.rtt)
		s.timers.backoff, s.timers.probed = 0, false
	} else if advance > 0 && s.timers.timeouts == 0 && now.Sub(d.newest.sentAt) < s.rtt.timeout() {
		s.timers.relax()
	}

	marked := s.config.ECN && ack.Marked
	s.noteDuplicate(duplicate)
	s.undo.possible = s.undo.possible && !marked // RFC 4015, 3.4
	if s.provesNeedless(ack, &d, advance > 0, duplicate) {
		s.undoEpisode(now)
	}
	tailRepaired := s.tail.judge(ack, duplicate, bareDuplicate)
	newlyLost := s.detectLosses(now)
	s.advanceEpisode(now, newlyLost > 0 || tailRepaired, marked, acked)
	if acked > 0 {
		s.pacer.observeAck(acked)
		s.report(now, &d, acked, newlyLost)
	}
	s.updateQuota(acked, advance > 0 && newlyLost == 0)
	s.rearmAfterAck(now, advance > 0)
}

// updateWindow takes the peer's window, and reports whether its edge moved.
func (s *Sender) updateWindow(now cc.Time, ack *Ack) bool {
	if ack.Cumulative < s.una {
		return false
	}
	if ack.Window == 0 {
		// A peer that answers may keep its window shut for ever (RFC 9293, 3.8.6.1).
		s.timers.progress(now)
	}
	previous := s.windowEnd
	if previous <= s.una && ack.Window > 0 && s.outstanding() > 0 {
		// The timer has backed off against a shut window, not a congested path.
		s.timers.backoff = 0
		s.timers.retransmit = min(s.timers.retransmit, now.Add(s.rtt.timeout()))
	}
	s.windowEnd = ack.Cumulative.Add(ack.Window)
	return s.windowEnd != previous
}

// splitDuplicate parts a D-SACK block (RFC 2883), if any, from the others.
func splitDuplicate(ack *Ack) (duplicate Range, blocks []Range) {
	if len(ack.SACK) == 0 || ack.SACK[0].Len() <= 0 {
		return Range{}, ack.SACK
	}
	first := ack.SACK[0]
	if first.End <= ack.Cumulative || len(ack.SACK) > 1 && ack.SACK[1].covers(first) {
		return first, ack.SACK[1:]
	}
	return Range{}, ack.SACK
}

func (s *Sender) deliverSelectively(now cc.Time, d *delivery, blocks []Range) {
	// An honest peer reports whole segments. One that reports slivers could
	// otherwise make us keep a run for every other byte.
	shredded := s.crowded(s.outstanding())
	for _, block := range blocks {
		block.Start = max(block.Start, s.una)
		if block.Len() <= 0 || block.End > s.next || shredded && s.board.wouldSplit(block) {
			continue
		}
		s.deliver(now, d, block, 0)
	}
}

// deliver takes rng off the scoreboard. echo is zero for a SACK block, because
// a receiver echoes the timestamp from before the hole.
func (s *Sender) deliver(now cc.Time, d *delivery, rng Range, echo cc.Time) {
	s.board.remove(rng, func(piece Range, r *run) {
		d.bytes += piece.Len()
		if r.retransmitted {
			d.resent += piece.Len()
		}
		elapsed := max(now.Sub(r.sentAt), 1)
		earlierCopy := r.retransmitted && (elapsed < s.rtt.least() || echo != 0 && echo < r.sentAt)
		if r.serial > d.newest.serial {
			d.newest, d.rtt = r.stamp, s.credibleRTT(now, piece, elapsed)
			if earlierCopy || r.retransmitted && echo == 0 || s.isFIN(piece.Start) {
				d.rtt = 0
			}
		}
		d.originalArrived = d.originalArrived || r.lost && !r.retransmitted
		if r.sizeProbe && piece.End == r.End {
			s.mss.probeArrived(now)
		}
		s.rack.observe(piece, r, elapsed, earlierCopy)
	})
}

// report tells the controller of a delivery.
func (s *Sender) report(now cc.Time, d *delivery, acked, newlyLost cc.Bytes) {
	event := cc.Ack{
		Flow: s.flow(now), Acked: acked, NewlyLost: newlyLost, RTT: d.rtt, FairShare: s.fairShare, Stalled: s.pacer.stalled,
		WindowLimited: s.usage.limited || s.usage.wasLimited,
		MaxInFlight:   max(s.usage.peak, s.usage.lastPeak),
	}
	if d.bytes > 0 {
		event.Sample, event.RoundStart = s.sampler.sample(now, &d.newest, s.rtt.least())
	}
	s.controller.OnAck(event)
	if event.RoundStart {
		s.usage.startRound(event.InFlight)
	}
}
