package stack

import (
	"sync"
	"sync/atomic"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/paths"
)

// family is what an engine shares with its siblings.
type family struct {
	memory, flows, handshakes, sent atomic.Int64
	asymmetric                      sharedAsymmetry
	// One set of fragments keeps their bound from growing with the family.
	fragments fragments
	paths     paths.Table
	engines   atomic.Int64
}

// Sibling returns an engine with no flows, which may run at the same time as e. All
// siblings stay within one Config.Memory and Config.MaxFlows together. Each flow's
// packets must go to one of them.
func (e *Engine) Sibling(devices [2]Device, owner Owner) (*Engine, error) {
	config := e.config
	config.Devices, config.Owner = devices, owner
	return newEngine(config, e.family)
}

// part is one engine's part of a total. The engine counts by itself, and settles
// with the total now and then, so that the cores do not fight over every change.
type part struct {
	total *atomic.Int64
	// own is in the total. others is the rest of it, as last seen.
	own, others int64
}

// counted is an engine's part of each of the family's totals.
type counted struct{ memory, flows, handshakes, sent part }

func (f *family) join() counted {
	f.engines.Add(1)
	return counted{
		memory: part{total: &f.memory}, flows: part{total: &f.flows}, handshakes: part{total: &f.handshakes}, sent: part{total: &f.sent},
	}
}

// settle makes own the engine's part, and returns the total.
func (p *part) settle(own int64) int64 {
	total := p.total.Load()
	if own != p.own {
		total = p.total.Add(own - p.own)
	}
	p.own, p.others = own, total-own
	return total
}

// settleCopy is settle for an engine that counts in its own copy of the total.
func (p *part) settleCopy(total int64) int64 { return p.settle(total - p.others) }

// memorySlack is how much an engine may take within a batch of frames before it
// tells its siblings. It is small beside the least reserve.
const memorySlack = 64 << 10

// settle tells the siblings what the engine holds, and learns what they do.
func (e *Engine) settle() {
	e.budget.used = cc.Bytes(e.counted.memory.settleCopy(int64(e.budget.used)))
	e.counted.flows.settle(int64(len(e.flows)))
	e.counted.handshakes.settle(int64(e.admission.handshakes))
}

// settleIfGrown settles once the engine has taken more than memorySlack.
func (e *Engine) settleIfGrown() {
	if m := &e.counted.memory; int64(e.budget.used)-m.own-m.others > memorySlack {
		e.settle()
	}
}

// sharedAsymmetry guards asymmetricServices, since a service's flows go to any engine.
type sharedAsymmetry struct {
	mu       sync.Mutex
	services asymmetricServices
}

func (a *sharedAsymmetry) note(now cc.Time, f *Flow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.services.note(now, f)
}

func (a *sharedAsymmetry) forget(f *Flow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.services.forget(f)
}

func (a *sharedAsymmetry) avoids(now cc.Time, f *Flow) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.services.avoids(now, f)
}
