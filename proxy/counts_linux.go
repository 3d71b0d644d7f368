package proxy

import (
	"sync"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
)

// kernelCounts keeps the latest that could be read from the kernel, so that a
// counter never falls, not after Shutdown either.
type kernelCounts struct {
	mu         sync.Mutex
	counters   capture.Counters
	overflowed int64
}

func (k *kernelCounts) readCounters(c *capture.Capture) capture.Counters {
	k.mu.Lock()
	defer k.mu.Unlock()
	if counters, err := c.Counters(); err == nil {
		k.counters = counters
	}
	return k.counters
}

func (k *kernelCounts) readOverflowed(c *capture.Capture) int64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if overflowed, err := c.Overflowed(); err == nil {
		k.overflowed = overflowed
	}
	return k.overflowed
}

// declined counts the connections that the tc programs or the engine sent direct.
func (p *Proxy) declined() map[string]int64 {
	kernel := p.kernel.readCounters(p.capture)
	counts := map[string]int64{
		"interface": kernel.Obstructed, "ipsec": kernel.IPsec, "unanswered": kernel.Unanswered,
		"asymmetric": kernel.Asymmetric, "capture": kernel.NoRoom + kernel.Unwatched, "short_path": kernel.ShortPath,
	}
	return addCounts(counts, p.sum(func(s *shard) map[string]int64 {
		return addCounts(map[string]int64{"bypass": s.ledger.bypassed, "unsplittable": s.ledger.unsplittable}, s.engine.Declined())
	}))
}

// dropped counts the packets lost between capture and the wire.
func (p *Proxy) dropped() map[string]int64 {
	kernel := p.kernel.readCounters(p.capture)
	counts := map[string]int64{
		"queue_full": p.kernel.readOverflowed(p.capture), "no_interface": kernel.NoInterface,
		"malformed": kernel.Malformed, "no_flow": kernel.NoFlow, "write_failed": kernel.NoHeadroom,
	}
	return addCounts(counts, p.sum(func(s *shard) map[string]int64 { return s.engine.Dropped() }))
}

// leaves counts the flows given back to the kernel.
func (p *Proxy) leaves() map[string]int64 {
	return p.sum(func(s *shard) map[string]int64 { return s.ledger.leaves })
}
