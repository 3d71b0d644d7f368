package stack

import (
	"net/netip"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// The reasons for which a connection that a route covers goes direct. They are the
// labels of a metric.
const (
	declinedUnsplittable = "unsplittable"
	declinedAsymmetric   = "asymmetric"
	declinedDraining     = "draining"
	declinedFlowLimit    = "flow_limit"
	declinedMemoryLimit  = "memory_limit"
	declinedCapture      = "capture"
)

type admission struct {
	draining   bool
	handshakes int
	asymmetric *sharedAsymmetry
	declined   map[string]int64
}

func newAdmission(asymmetric *sharedAsymmetry) admission {
	return admission{
		asymmetric: asymmetric,
		declined: map[string]int64{
			declinedUnsplittable: 0, declinedAsymmetric: 0, declinedDraining: 0,
			declinedFlowLimit: 0, declinedMemoryLimit: 0, declinedCapture: 0,
		},
	}
}

// Drain sends all new connections direct, and has every flow leave.
func (e *Engine) Drain() {
	e.admission.draining = true
	for _, f := range e.flows {
		f.Leave(LeftStop)
	}
}

// Declined counts the connections sent direct, by reason. The map is the engine's.
func (e *Engine) Declined() map[string]int64 { return e.admission.declined }

// admit takes up the connection that a SYN opens, or lets it go direct.
func (e *Engine) admit(now cc.Time, from Side, id FlowID, syn *wire.Packet) {
	policy, routed := e.config.Owner.Route(id, from == WAN)
	if !routed {
		e.pass(from, syn)
		return
	}
	f := &Flow{ID: id, Opener: from, Started: now, engine: e, policy: policy}
	defer e.settle()
	reason := e.objection(now, f, &syn.Segment)
	if reason == "" {
		var err error
		if f.mtu, err = e.config.Owner.Claim(f); err != nil {
			reason = declinedCapture
		}
	}
	if reason != "" {
		e.admission.declined[reason]++
		e.pass(from, syn)
		return
	}
	f.enter(newHandshake(f))
	f.receive(now, from, syn)
}

// Join takes up a connection that the kernel has been carrying, unless the engine
// has it already. It returns false, and counts the reason, if it must stay there.
func (e *Engine) Join(id FlowID, opener Side, agreement Agreement, policy Policy) bool {
	if e.flows[id] != nil {
		return true
	}
	now := e.now()
	f := &Flow{ID: id, Opener: opener, Started: now, engine: e, policy: policy, agreement: agreement}
	var (
		reason string
		err    error
	)
	defer e.settle()
	switch flows := e.reserveFlow(); {
	case e.admission.draining:
		reason = declinedDraining
	case flows > e.config.MaxFlows:
		reason = declinedFlowLimit
	case agreement.Rewritten() && flows > e.budget.flows(), // its ends need us, if only to attend
		!agreement.Rewritten() && (!e.budget.roomy() || flows > e.budget.joinedFlows()):
		reason = declinedMemoryLimit
	default:
		if f.mtu, err = e.config.Owner.Claim(f); err == nil {
			f.enter(newAttended(now, f))
			return true
		}
		reason = declinedCapture
	}
	e.admission.declined[reason]++
	return false
}

// reserveFlow counts one more flow until the next settle, and returns the total.
// Two siblings therefore cannot both take the last place. It settles first, so a
// second call would give the place up for a moment.
func (e *Engine) reserveFlow() int {
	e.settle()
	return int(e.counted.flows.settle(int64(len(e.flows) + 1)))
}

// reserveHandshake is reserveFlow for the pending handshakes.
func (e *Engine) reserveHandshake() int {
	return int(e.counted.handshakes.settle(int64(e.admission.handshakes + 1)))
}

func (e *Engine) objection(now cc.Time, f *Flow, syn *wire.Segment) string {
	switch a := &e.admission; {
	case a.draining:
		return declinedDraining
	case !splittable(syn):
		return declinedUnsplittable
	case a.asymmetric.avoids(now, f):
		return declinedAsymmetric
	}
	switch flows := e.reserveFlow(); {
	case flows > e.config.MaxFlows:
		return declinedFlowLimit
	case !e.budget.admits(f.policy) || flows > e.budget.flows() || e.reserveHandshake() > e.budget.handshakes():
		return declinedMemoryLimit
	}
	return ""
}

// splittable reports whether we understand all that a SYN asks for.
func splittable(syn *wire.Segment) bool {
	for _, end := range [...]netip.AddrPort{syn.Src, syn.Dst} {
		addr := end.Addr()
		if end.Port() == 0 || addr.Is4In6() || !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast() {
			return false
		}
	}
	return !syn.Foreign && len(syn.Payload) == 0 && !syn.Has(wire.URG) && syn.Src.Addr() != syn.Dst.Addr()
}
