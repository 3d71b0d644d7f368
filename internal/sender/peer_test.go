package sender

import (
	"cmp"
	"slices"

	"github.com/longhaul-proxy/longhaul/cc"
)

// packet is one segment on its way. Its Range counts any FIN.
type packet struct {
	Range
	sentAt      cc.Time
	marked, cwr bool
}

// peer is a TCP receiver with SACK, D-SACK, timestamps and ECN, each optional.
type peer struct {
	sack, dsack, timestamps bool
	// ackEvery is how many packets in order it lets pass before it acknowledges.
	ackEvery int

	next, windowEnd Seq
	// held lies beyond a hole, with what changed last at the front.
	held      []Range
	duplicate Range
	echo      cc.Time
	marked    bool
	unacked   int
}

// receive takes a packet, and reports whether to acknowledge at once.
func (p *peer) receive(pk packet) bool {
	pk.End = min(pk.End, p.windowEnd)
	if pk.Len() <= 0 {
		return true
	}
	if pk.Start < p.next {
		p.duplicate = Range{pk.Start, min(pk.End, p.next)}
	}
	if pk.End <= p.next {
		return true
	}
	if pk.Start <= p.next && p.unacked == 0 {
		p.echo = max(p.echo, pk.sentAt)
	}
	p.marked = pk.marked || p.marked && !pk.cwr
	inOrder := pk.Start == p.next && len(p.held) == 0
	p.hold(pk.Range)
	p.unacked++
	return !inOrder || p.unacked >= p.ackEvery
}

func (p *peer) hold(rng Range) {
	merged := rng
	p.held = slices.DeleteFunc(p.held, func(h Range) bool {
		if h.covers(rng) {
			p.duplicate = rng
		}
		touches := h.Start <= rng.End && rng.Start <= h.End
		if touches {
			merged = Range{min(merged.Start, h.Start), max(merged.End, h.End)}
		}
		return touches
	})
	if merged.Start <= p.next {
		p.next = merged.End
	} else {
		p.held = slices.Insert(p.held, 0, merged)
	}
}

func (p *peer) ack() Ack {
	ack := Ack{Cumulative: p.next, Window: p.windowEnd.Sub(p.next), Marked: p.marked}
	if p.timestamps {
		ack.Echo = cmp.Or(p.echo, epoch)/cc.Time(ms)*cc.Time(ms) + cc.Time(ms) - 1
	}
	if p.sack {
		if p.dsack && p.duplicate.Len() > 0 {
			ack.SACK = append(ack.SACK, p.duplicate)
		}
		ack.SACK = append(ack.SACK, p.held[:min(len(p.held), 3-len(ack.SACK))]...)
	}
	p.duplicate, p.unacked = Range{}, 0
	return ack
}
