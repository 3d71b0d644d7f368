package sender

// runIndex keeps disjoint runs in stream order, as a list and as a treap over
// the same nodes. Insertion beside a known neighbour and removal take constant
// expected time; only a search that misses the finger is logarithmic.
type runIndex struct {
	root, first, last *run
	// finger is near the latest search. Successive ACKs mostly extend one block.
	finger *run
	count  int
	random uint32
}

// indexLinks is a run's place in a runIndex.
type indexLinks struct {
	prev, next          *run
	parent, left, right *run
	priority            uint32
}

// find returns the first run that ends after seq, or nil.
func (x *runIndex) find(seq Seq) *run {
	if x.first == nil || x.first.End > seq {
		return x.first
	}
	if f := x.finger; f != nil && f.End > seq && f.prev.End <= seq {
		return f
	}
	var found *run
	for r := x.root; r != nil; {
		if r.End > seq {
			found, r = r, r.left
		} else {
			r = r.right
		}
	}
	x.finger = found
	return found
}

// insertBefore links r in front of next, or last if next is nil.
func (x *runIndex) insertBefore(r, next *run) {
	prev := x.last
	if next != nil {
		prev = next.prev
	}
	x.random = x.random*1664525 + 1013904223
	r.indexLinks = indexLinks{priority: x.random}
	x.join(prev, r)
	x.join(r, next)
	x.count++

	// Of two neighbours in a search tree, one has its inner child free.
	switch {
	case prev != nil && prev.right == nil:
		prev.right, r.parent = r, prev
	case next != nil:
		next.left, r.parent = r, next
	default:
		x.root = r
	}
	for r.parent != nil && r.priority > r.parent.priority {
		x.rotateUp(r)
	}
}

func (x *runIndex) remove(r *run) {
	for r.left != nil && r.right != nil {
		if r.left.priority > r.right.priority {
			x.rotateUp(r.left)
		} else {
			x.rotateUp(r.right)
		}
	}
	if r.left != nil {
		x.replace(r, r.left)
	} else {
		x.replace(r, r.right)
	}
	x.join(r.prev, r.next)
	x.count--
	if x.finger == r {
		x.finger = r.next
	}
}

// join makes two runs neighbours in the list; nil stands for either end.
func (x *runIndex) join(prev, next *run) {
	if prev != nil {
		prev.next = next
	} else {
		x.first = next
	}
	if next != nil {
		next.prev = prev
	} else {
		x.last = prev
	}
}

// replace hangs r, which may be nil, where old hangs in the tree.
func (x *runIndex) replace(old, r *run) {
	switch parent := old.parent; {
	case parent == nil:
		x.root = r
	case parent.left == old:
		parent.left = r
	default:
		parent.right = r
	}
	if r != nil {
		r.parent = old.parent
	}
}

func (x *runIndex) rotateUp(r *run) {
	parent := r.parent
	x.replace(parent, r)
	var moved *run
	if parent.left == r {
		moved, r.right = r.right, parent
		parent.left = moved
	} else {
		moved, r.left = r.left, parent
		parent.right = moved
	}
	if moved != nil {
		moved.parent = parent
	}
	parent.parent = r
}
