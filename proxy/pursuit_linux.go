package proxy

import (
	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/stack"
)

// pursuit has the flows leave that a route has moved to an interface which is not ours.
// It is a capture.PursuitObserver.
type pursuit struct{ *Proxy }

func (p pursuit) Hooked(name string) {
	p.log.Warn("a route has moved split flows to another interface, which is hooked until they have left", zap.String("interface", name))
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, _ *entry) { f.Resync() })
	}
}

func (p pursuit) Found(ids []stack.FlowID) {
	if len(ids) == 0 {
		return
	}
	found := make(map[stack.FlowID]bool, len(ids))
	for _, id := range ids {
		found[id] = true
	}
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, _ *entry) {
			if found[f.ID] {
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
