package stack

import (
	"container/heap"

	"github.com/longhaul-proxy/longhaul/cc"
)

// never is the deadline of a flow that has none.
const never cc.Time = 0

// timersPerTurn keeps many deadlines that fall together from holding up packets.
const timersPerTurn = 256

// earliest returns the earliest deadline that is not never.
func earliest(deadlines ...cc.Time) cc.Time {
	first := never
	for _, d := range deadlines {
		if d != never && (first == never || d < first) {
			first = d
		}
	}
	return first
}

// timerHeap orders flows by deadline, so that one timer serves them all. It
// implements heap.Interface.
type timerHeap []*Flow

// timer is a flow's place in the heap. Its deadline is never if it has none.
type timer struct {
	deadline cc.Time
	index    int
}

func (h *timerHeap) set(f *Flow, deadline cc.Time) {
	switch {
	case deadline == f.deadline:
	case deadline == never:
		heap.Remove(h, f.index)
	case f.deadline == never:
		f.deadline = deadline
		heap.Push(h, f)
	default:
		f.deadline = deadline
		heap.Fix(h, f.index)
	}
}

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].deadline < h[j].deadline }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	f := x.(*Flow)
	f.index = len(*h)
	*h = append(*h, f)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	f := (*h)[last]
	(*h)[last], f.deadline = nil, never
	*h = (*h)[:last]
	return f
}
