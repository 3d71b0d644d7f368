package sender

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
)

// checkIndex checks that the list and the treap agree, and returns the runs.
func checkIndex(t testing.TB, x *runIndex) []*run {
	runs := make([]*run, 0, x.count)
	var prev *run
	var walk func(r, parent *run)
	walk = func(r, parent *run) {
		if r == nil {
			return
		}
		if r.parent != parent || parent != nil && r.priority > parent.priority {
			t.Fatalf("run %v is out of place in the tree", r.Range)
		}
		walk(r.left, r)
		if r.Len() <= 0 || r.prev != prev || prev == nil && x.first != r || prev != nil && (prev.next != r || prev.End > r.Start) {
			t.Fatalf("run %v is out of place in the list", r.Range)
		}
		runs, prev = append(runs, r), r
		walk(r.right, r)
	}
	walk(x.root, nil)
	if x.last != prev || x.count != len(runs) || x.finger != nil && !slices.Contains(runs, x.finger) {
		t.Fatalf("the end, count or finger of %d runs is wrong", len(runs))
	}
	return runs
}

func TestIndexMatchesSortedSlice(t *testing.T) {
	const span = 300
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var x runIndex
		var twin []*run
		for range 1000 {
			seq := Seq(random.IntN(span))
			i := slices.IndexFunc(twin, func(r *run) bool { return r.End > seq })
			var want *run
			if i >= 0 {
				want = twin[i]
			} else {
				i = len(twin)
			}
			if got := x.find(seq); got != want {
				t.Fatalf("seed %d: find(%d) = %+v, want %+v", seed, seq, got, want)
			}
			if want != nil && want.Start == seq {
				x.remove(want)
				twin = slices.Delete(twin, i, i+1)
			} else {
				r := &run{Range: Range{seq, seq + 1}}
				x.insertBefore(r, want)
				twin = slices.Insert(twin, i, r)
			}
			if !slices.Equal(checkIndex(t, &x), twin) {
				t.Fatalf("seed %d: the runs differ after a change at %d", seed, seq)
			}
		}
	}
}

func TestIndexStaysShallowAsWindowSlides(t *testing.T) {
	const window = 20_000
	var x runIndex
	for seq := range Seq(3 * window) {
		x.insertBefore(&run{Range: Range{seq, seq + 1}}, nil)
		if x.count > window {
			x.remove(x.first)
		}
	}
	var depth func(*run) int
	depth = func(r *run) int {
		if r == nil {
			return 0
		}
		return 1 + max(depth(r.left), depth(r.right))
	}
	within(t, "depth", depth(x.root), 1, 3*bits.Len(window))
}
