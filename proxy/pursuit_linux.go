package proxy

import (
	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/stack"
)

// pursuit gives flows back to the kernel when their route has moved to an interface
// that is not ours. It is a capture.PursuitObserver.
type pursuit struct{ *Proxy }

func (p pursuit) Hooked() {
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, _ *entry) { f.Resync() })
	}
}

func (p pursuit) Found(on capture.Interface, ids []stack.FlowID) {
	const news = "a route has moved split flows to another interface, which is hooked until they have left"
	if p.warnings.due(Obstacle{Interface: on.Name, Cause: news}) {
		p.log.Warn(news, zap.String("interface", on.Name))
	}
	found := make(map[stack.FlowID]bool, len(ids))
	for _, id := range ids {
		found[id] = true
	}
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, _ *entry) {
			if found[f.ID] {
				f.SetMTU(on.MTU)
				f.Leave(stack.LeftDetour)
			}
		})
	}
}

func (p pursuit) Failed(name string, err error) {
	if p.warnings.due(Obstacle{Interface: name, Cause: err.Error()}) {
		p.log.Warn("cannot follow split flows to the interface that now has their route", zap.String("interface", name), zap.Error(err))
	}
}
