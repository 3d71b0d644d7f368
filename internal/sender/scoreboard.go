package sender

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/longhaul-proxy/longhaul/cc"
)

// run is contiguous data that was last sent in one burst and is not yet known
// to have arrived. It is either in flight or lost.
type run struct {
	Range
	stamp
	indexLinks
	older, newer *run // among the runs in flight
	lost         bool
	lostIndex    int // in scoreboard.lost
}

// runSize covers a run and its place in the heap of the lost.
const runSize = 192

// stamp records a transmission. The pieces of a split run share it.
type stamp struct {
	// serial orders transmissions, of which several can share an instant.
	serial        uint64
	sentAt        cc.Time
	retransmitted bool
	// sizeProbe is set on a segment larger than the path is known to carry.
	sizeProbe bool
	flight    flightRecord
}

// sentBefore orders runs as they left: by burst, and by offset within one.
func (r *run) sentBefore(serial uint64, end Seq) bool {
	return r.serial < serial || r.serial == serial && r.End < end
}

// scoreboard holds the outstanding data that has not arrived. What the peer
// has reported is simply gone, so repeating a report costs one search, and the
// work for an ACK follows what is new in it and not the window.
type scoreboard struct {
	index          runIndex
	oldest, newest *run     // in flight, in order of transmission
	lost           lostHeap // lowest offset first

	inFlight, lostBytes cc.Bytes
	// resentBytes is the part of both that has been retransmitted.
	resentBytes cc.Bytes
	spare       *run // chained by next
	spares      int
}

// idleSpares is how many runs an idle flow keeps for its next message.
const idleSpares = 2

// send records a transmission of rng, in place of any earlier one.
func (b *scoreboard) send(rng Range, st stamp) {
	var next *run
	if last := b.index.last; last != nil && rng.Start < last.End {
		b.remove(rng, func(Range, *run) {})
		next = b.index.find(rng.End)
	}
	r := b.newRun()
	r.Range, r.stamp = rng, st
	b.index.insertBefore(r, next)
	b.linkAfter(r, b.newest)
	b.inFlight += rng.Len()
	if st.retransmitted {
		b.resentBytes += rng.Len()
	}
}

// remove takes rng off the board. It first shows visit each piece that was
// still there, in stream order, with the run that held it.
func (b *scoreboard) remove(rng Range, visit func(piece Range, from *run)) {
	for r := b.index.find(rng.Start); r != nil && r.Start < rng.End; {
		piece := Range{max(r.Start, rng.Start), min(r.End, rng.End)}
		visit(piece, r)
		if r.lost {
			b.lostBytes -= piece.Len()
		} else {
			b.inFlight -= piece.Len()
		}
		if r.retransmitted {
			b.resentBytes -= piece.Len()
		}
		next := r.next
		switch {
		case piece == r.Range:
			b.discard(r)
		case piece.Start == r.Start:
			r.Start = piece.End
		default:
			b.split(r, piece.End)
			r.End = piece.Start
		}
		r = next
	}
}

// wouldSplit reports whether removing rng would cut a run in two.
func (b *scoreboard) wouldSplit(rng Range) bool {
	r := b.index.find(rng.Start)
	return r != nil && r.Start < rng.Start && rng.End < r.End
}

// split ends r at the given offset, and makes a run of any remainder.
func (b *scoreboard) split(r *run, at Seq) {
	if at >= r.End {
		return
	}
	rest := b.newRun()
	rest.Range, rest.stamp, rest.lost = Range{at, r.End}, r.stamp, r.lost
	r.End = at
	b.index.insertBefore(rest, r.next)
	if r.lost {
		heap.Push(&b.lost, rest)
	} else {
		b.linkAfter(rest, r)
	}
}

// markLost moves a run that is in flight to those awaiting retransmission.
func (b *scoreboard) markLost(r *run) {
	b.unlink(r)
	r.lost = true
	heap.Push(&b.lost, r)
	b.inFlight -= r.Len()
	b.lostBytes += r.Len()
}

// unmarkLost puts every lost run back in flight, in its place in time.
func (b *scoreboard) unmarkLost() {
	slices.SortFunc(b.lost, func(p, q *run) int {
		return cmp.Or(cmp.Compare(p.serial, q.serial), cmp.Compare(p.End, q.End))
	})
	var older *run
	newer := b.oldest
	for _, r := range b.lost {
		for newer != nil && newer.sentBefore(r.serial, r.End) {
			older, newer = newer, newer.newer
		}
		r.lost = false
		b.linkAfter(r, older)
		older = r
	}
	clear(b.lost)
	b.lost = b.lost[:0]
	b.inFlight += b.lostBytes
	b.lostBytes = 0
}

// firstLost returns up to limit bytes of the lowest contiguous lost data.
func (b *scoreboard) firstLost(limit cc.Bytes) (Range, bool) {
	if len(b.lost) == 0 {
		return Range{}, false
	}
	rng := b.lost[0].Range
	for r := b.lost[0].next; r != nil && r.lost && r.Start == rng.End && rng.Len() < limit; r = r.next {
		rng.End = r.End
	}
	rng.End = min(rng.End, rng.Start.Add(limit))
	return rng, true
}

// shed gives back the memory of a window that has been acknowledged.
func (b *scoreboard) shed() {
	for ; b.spares > idleSpares; b.spares-- {
		b.spare = b.spare.next
	}
	if len(b.lost) == 0 {
		b.lost = nil
	}
}

func (b *scoreboard) newRun() *run {
	r := b.spare
	if r == nil {
		return new(run)
	}
	b.spare = r.next
	b.spares--
	return r
}

func (b *scoreboard) discard(r *run) {
	if r.lost {
		heap.Remove(&b.lost, r.lostIndex)
	} else {
		b.unlink(r)
	}
	b.index.remove(r)
	*r = run{}
	r.next, b.spare = b.spare, r
	b.spares++
}

// linkAfter puts r in flight just after older, or first if older is nil.
func (b *scoreboard) linkAfter(r, older *run) {
	newer := b.oldest
	if older != nil {
		newer = older.newer
	}
	b.join(older, r)
	b.join(r, newer)
}

func (b *scoreboard) unlink(r *run) { b.join(r.older, r.newer) }

func (b *scoreboard) join(older, newer *run) {
	if older != nil {
		older.newer = newer
	} else {
		b.oldest = newer
	}
	if newer != nil {
		newer.older = older
	} else {
		b.newest = older
	}
}

// lostHeap implements heap.Interface. Runs are disjoint, so trimming one never
// disturbs the order.
type lostHeap []*run

func (h lostHeap) Len() int           { return len(h) }
func (h lostHeap) Less(i, j int) bool { return h[i].Start < h[j].Start }

func (h lostHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].lostIndex, h[j].lostIndex = i, j
}

func (h *lostHeap) Push(x any) {
	r := x.(*run)
	r.lostIndex = len(*h)
	*h = append(*h, r)
}

func (h *lostHeap) Pop() any {
	last := len(*h) - 1
	r := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return r
}
