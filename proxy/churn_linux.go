//go:build churn

package proxy

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/stack"
)

// A build with the tag "churn" joins and leaves every connection over and over, bulk
// or not. The end-to-end tests run their scenarios on it, so that both happen at
// every kind of moment.
func init() { testTask = (*Proxy).churn }

func (p *Proxy) churn(ctx context.Context) {
	for ctx.Err() == nil {
		_ = p.capture.Watches(func(w capture.Watch) {
			if !w.Resting {
				p.bulkSeen(w)
			}
		})
		time.Sleep(rand.N(40 * time.Millisecond))
		for _, s := range p.shards {
			s.updateFlows(func(f *stack.Flow, _ *entry) {
				if rand.N(4) == 0 {
					f.Leave(stack.LeftQuiet)
				}
			})
		}
	}
}
