package proxy

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
)

// The kernel's map of watched connections is swept every sweepInterval, or within
// fullCheck of its running out of room.
const sweepInterval, fullCheck = 10 * time.Minute, 10 * time.Second

func (p *Proxy) bulkSeen(w capture.Watch) {
	s := p.shardOf(w.ID)
	s.update(func() { s.ledger.join(s.engine, &w) })
}

// sweep keeps room in that map, and the journal's time fresh, until ctx ends.
func (p *Proxy) sweep(ctx context.Context) {
	check := time.NewTicker(fullCheck)
	defer check.Stop()
	for sweptAt, unwatched := time.Now(), int64(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-check.C:
		}
		_ = p.journal.Touch() // at worst, the next process trusts fewer records
		now := p.kernel.readCounters(p.capture).Unwatched
		if now == unwatched && time.Since(sweptAt) < sweepInterval {
			continue
		}
		if err := p.capture.Sweep(); err != nil {
			p.log.Warn("cannot sweep the watched connections", zap.Error(err))
		}
		sweptAt, unwatched = time.Now(), now
	}
}
