package stack

import (
	"net/netip"
	"sync"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// fragmentLifetime is the longest that gVisor waits for the rest of a packet.
	fragmentLifetime = time.Minute
	maxIncomplete    = 1024
	// maxDistance is how many fragments may come between two of one packet. It is Linux's
	// ipfrag_max_dist with room for four sources.
	maxDistance = 4 * 64
)

// fragments joins IP fragments. gVisor discards an incomplete packet without a
// word, so those are noted here to be counted.
type fragments struct {
	mu          sync.Mutex
	reassembler *netstack.Reassembler
	incomplete  map[datagramID]incomplete
	serial      uint32
}

type datagramID struct {
	src, dst netip.Addr
	id       uint32
}

type incomplete struct {
	fragments int64
	since     cc.Time
	serial    uint32
	hasFirst  bool
	// engine took its latest fragment, when it had seen this many.
	engine *Engine
	seen   uint64
}

// continues reports whether a fragment with the same identification is part of the
// waiting packet. If that has lost a fragment, a later packet's could take its place,
// and TCP's checksum misses one in 65,536 such mixtures (RFC 4963).
func (e *Engine) continues(waiting incomplete, isFirst bool) bool {
	return waiting.engine == e && e.fragmentsSeen-waiting.seen <= maxDistance && (!isFirst || !waiting.hasFirst)
}

// reassemble takes a fragment, and returns the frame that it completes, if any.
func (e *Engine) reassemble(p *wire.Packet) (frame []byte, ok bool) {
	f, id := &e.family.fragments, datagramID{p.Src.Addr(), p.Dst.Addr(), p.FragmentID}
	f.mu.Lock()
	defer f.mu.Unlock()
	now, isFirst := e.now(), p.Src.Port() != 0
	e.fragmentsSeen++
	waiting := f.incomplete[id]
	if !e.continues(waiting, isFirst) {
		e.dropped[dropFragment] += waiting.fragments
		delete(f.incomplete, id)
		f.serial++
		waiting = incomplete{since: now, serial: f.serial, engine: e}
	}
	if frame, ok = f.reassembler.Add(p.IP(), waiting.serial); ok {
		delete(f.incomplete, id)
		return frame, true
	}
	if len(f.incomplete) >= maxIncomplete {
		e.dropped[dropFragment] += f.expire(now.Add(fragmentLifetime))
	}
	waiting.fragments++
	waiting.hasFirst, waiting.seen = waiting.hasFirst || isFirst, e.fragmentsSeen
	f.incomplete[id] = waiting
	return nil, false
}

// countUnfinished counts the packets of a flow whose first fragment has come without
// all the rest. The hooks cannot tell whose a fragment is if it overtakes the first.
// The kernel can, so a flow that keeps losing them goes back there. So does a bridged one
// whose host cuts its packets up, since we would pass them on whole.
func (e *Engine) countUnfinished(from Side, p *wire.Packet, n int8) {
	const tolerated = 3
	id := FlowID{Local: p.Src, Remote: p.Dst}
	if from == WAN {
		id = FlowID{Local: p.Dst, Remote: p.Src}
	}
	if f := e.flows[id]; f != nil && f.unfinished <= tolerated {
		_, isBridged := f.phase.(*bridged)
		if f.unfinished = max(0, f.unfinished+n); f.unfinished > tolerated && f.policy.Cap == nil || isBridged && from == LAN {
			f.Leave(LeftDetour)
		}
	}
}

func (e *Engine) expireFragments(now cc.Time) {
	f := &e.family.fragments
	f.mu.Lock()
	defer f.mu.Unlock()
	e.dropped[dropFragment] += f.expire(now)
}

// expire returns how many fragments have waited too long, and forgets them.
func (f *fragments) expire(now cc.Time) (expired int64) {
	for id, waiting := range f.incomplete {
		if now.Sub(waiting.since) >= fragmentLifetime {
			expired += waiting.fragments
			delete(f.incomplete, id)
		}
	}
	return expired
}
