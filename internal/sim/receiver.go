package sim

import (
	"slices"
	"sort"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// maxBlocks is how many SACK blocks fit beside a timestamp.
	maxBlocks = 3
	// quickAcks is how many segments Linux acknowledges singly as a connection starts.
	quickAcks = 16
)

// span is the stream's bytes from start up to end.
type span struct{ start, end cc.Bytes }

// segment is a data packet.
type segment struct {
	span
	// marked is Congestion Experienced; reduced is the sender's CWR flag.
	ect, marked, reduced bool
	sentAt               cc.Time
}

// ack is an acknowledgment.
type ack struct {
	next    cc.Bytes
	blocks  [maxBlocks]span
	nBlocks int
	echo    bool // ECE
	// echoed is the timestamp that RFC 7323 has the receiver return.
	echoed cc.Time
}

// receiver is the far end of one connection: SACK (RFC 2018), D-SACK (RFC 2883),
// delayed acknowledgments (RFC 5681) and the echo of marks (RFC 3168).
type receiver struct {
	ackEvery int

	next cc.Bytes
	// held is what arrived beyond a hole, in order, without overlap or contact.
	held []span
	// recent has a byte in each of the spans that changed last, newest first.
	recent    [maxBlocks]cc.Bytes
	duplicate span
	echo      bool
	echoed    cc.Time

	segments, unacked int
	// fresh counts the bytes that arrived for the first time.
	fresh cc.Bytes
}

// receive takes a segment, and reports whether to acknowledge without delay.
func (r *receiver) receive(s segment) bool {
	if r.unacked == 0 && s.start <= r.next {
		r.echoed = max(r.echoed, s.sentAt)
	}
	r.segments++
	r.unacked++
	r.echo = s.marked || r.echo && !s.reduced
	if s.start == r.next && len(r.held) == 0 {
		r.next, r.fresh = s.end, r.fresh+s.end-s.start
		return r.unacked >= r.ackEvery || r.segments <= quickAcks || s.marked
	}
	if s.start < r.next {
		r.duplicate = span{s.start, min(s.end, r.next)}
		s.start = r.next
	}
	if s.start < s.end {
		r.hold(s.span)
	}
	if len(r.held) > 0 && r.held[0].start == r.next {
		r.next, r.held = r.held[0].end, r.held[1:]
	}
	return true
}

// find returns the first held span that ends at or after at.
func (r *receiver) find(at cc.Bytes) int {
	if n := len(r.held); n == 0 || r.held[n-1].start <= at && at <= r.held[n-1].end {
		return max(n-1, 0)
	}
	return sort.Search(len(r.held), func(i int) bool { return r.held[i].end >= at })
}

// hold merges s with the spans that it touches.
func (r *receiver) hold(s span) {
	first := r.find(s.start)
	merged, last := s, first
	for ; last < len(r.held) && r.held[last].start <= s.end; last++ {
		h := r.held[last]
		if both := (span{max(h.start, s.start), min(h.end, s.end)}); both.start < both.end && r.duplicate == (span{}) {
			r.duplicate = both
		}
		merged = span{min(merged.start, h.start), max(merged.end, h.end)}
		r.fresh -= h.end - h.start
	}
	r.fresh += merged.end - merged.start
	r.held = slices.Replace(r.held, first, last, merged)
	if merged.start == r.next {
		return
	}
	older := r.recent
	r.recent = [maxBlocks]cc.Bytes{merged.start}
	n := 1
	for _, at := range older {
		if n < maxBlocks && at > r.next && (at < merged.start || at >= merged.end) {
			r.recent[n] = at
			n++
		}
	}
}

// acknowledge fills in a.
func (r *receiver) acknowledge(a *ack) {
	*a = ack{next: r.next, echo: r.echo, echoed: r.echoed}
	if r.duplicate != (span{}) {
		a.blocks[0], a.nBlocks = r.duplicate, 1
	}
	for _, at := range r.recent {
		if at > r.next && a.nBlocks < maxBlocks {
			a.blocks[a.nBlocks] = r.held[r.find(at)]
			a.nBlocks++
		}
	}
	r.duplicate, r.unacked = span{}, 0
}
