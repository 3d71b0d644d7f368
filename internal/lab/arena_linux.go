package lab

// arena is where frames wait while they cross the WAN. They are read into it
// and written from it, so the emulator neither copies nor allocates per packet.
type arena struct {
	current *block
	used    int
	free    []*block
}

type block struct {
	bytes [1 << 20]byte
	refs  int // runs in flight, and one for being current
}

// room returns space for the next frame, in the current block.
func (a *arena) room() []byte {
	if a.current == nil || len(a.current.bytes)-a.used < maxFrame {
		a.advance()
	}
	return a.current.bytes[a.used:][:maxFrame]
}

// keep claims the first n bytes of the last room.
func (a *arena) keep(n int) frame {
	a.used += n
	return a.current.bytes[a.used-n : a.used]
}

func (a *arena) advance() {
	if a.current != nil {
		a.release(a.current)
	}
	if last := len(a.free) - 1; last >= 0 {
		a.current, a.free = a.free[last], a.free[:last]
	} else {
		a.current = new(block)
	}
	a.current.refs, a.used = 1, 0
}

// hold keeps the current block's frames valid until the matching release.
func (a *arena) hold() *block {
	a.current.refs++
	return a.current
}

func (a *arena) release(b *block) {
	if b.refs--; b.refs == 0 {
		a.free = append(a.free, b)
	}
}
