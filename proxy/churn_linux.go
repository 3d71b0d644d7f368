//go:build churn

package proxy

import (
	"context"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/stack"
)

// A build with the tag "churn" joins and leaves every connection over and over, bulk
// or not. The end-to-end tests run their scenarios on it, so that both happen at
// every kind of moment. A test can choose the moments instead: SIGUSR1 joins every
// connection, SIGUSR2 leaves it, and either ends the churning.
func init() {
	testTask = (*Proxy).churn
	signal.Notify(orders, syscall.SIGUSR1, syscall.SIGUSR2)
}

var orders = make(chan os.Signal, 8)

func (p *Proxy) churn(ctx context.Context) {
	tick := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			p.joinAll()
			time.Sleep(rand.N(40 * time.Millisecond))
			p.leaveSome(func() bool { return rand.N(4) == 0 })
			tick.Reset(time.Millisecond)
		case order := <-orders:
			if tick.Stop(); order == syscall.SIGUSR1 {
				p.joinAll()
			} else {
				p.leaveSome(func() bool { return true })
			}
		}
	}
}

func (p *Proxy) joinAll() {
	_ = p.capture.Watches(func(w capture.Watch) {
		if w.TooShort = false; !w.Resting {
			p.bulkSeen(w)
		}
	})
}

func (p *Proxy) leaveSome(chosen func() bool) {
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, _ *entry) {
			if chosen() {
				f.Leave(stack.LeftQuiet)
			}
		})
	}
}
