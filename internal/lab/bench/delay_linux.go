package bench

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// jitterSpan is how long one draw of a case's jitter lasts.
const jitterSpan = 50 * time.Millisecond

// varyDelay changes the RTT as the case says, until ctx ends.
func (r *rig) varyDelay(ctx context.Context) {
	c, random := r.Case, rand.New(rand.NewPCG(uint64(r.Seed), 0))
	ticker := time.NewTicker(jitterSpan)
	defer ticker.Stop()
	for start := time.Now(); c.Jitter > 0 || c.LaterRTT > 0; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		rtt := c.RTT
		if c.LaterRTT > 0 && time.Since(start) > r.Duration/4 {
			rtt = c.LaterRTT
		}
		rtt += time.Duration(random.Float64() * float64(c.Jitter))
		r.lab.WAN.Change(func(l *link.Config) { l.Delay = rtt / 2 })
	}
}
