package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// A bridged flow is given up after so long a silence. The last span covers a repeated
// FIN, and shows whether a reset was believed.
const (
	bridgedOpen, bridgedHalfClosed = 7 * 24 * time.Hour, 10 * time.Minute
	bridgedClosed                  = 3 * time.Second
)

// bridged is the phase of a flow that has lost its route, but whose handshake we
// rewrote. Its kernels run the connection again, and we hold nothing of it. Its packets
// still pass through forward, or the peer would send past the application's window.
type bridged struct {
	*Flow
	// finished is set for an end that has sent a FIN, and reset for one whose last word was a RST.
	finished, reset [2]bool
	heardAt         cc.Time
}

// needsBridge reports whether a flow that we are leaving cannot go to the kernel alone.
func (f *Flow) needsBridge(reason Left) bool {
	return (f.unrouted || reason == LeftPolicy) && reason != LeftDetour && f.agreement.Rewritten() && !f.engine.admission.draining
}

// bridge takes a flow that is owed nothing. finished says which ends have sent their FIN.
func (f *Flow) bridge(now cc.Time, finished [2]bool) {
	f.earlier = new(f.Status())
	f.engine.budget.used += flowOverhead
	f.enter(&bridged{Flow: f, finished: finished, heardAt: now})
	for _, side := range [...]Side{LAN, WAN} {
		f.engine.config.Owner.Owes(f, side, Debt{})
	}
}

func (b *bridged) release() { b.engine.budget.used -= flowOverhead }

func (b *bridged) status(cc.Time) Status { return Status{State: Established, Stage: Bridged} }

func (b *bridged) receive(now cc.Time, from Side, p *wire.Packet) {
	switch {
	case p.Kind == wire.TooBig, p.Has(wire.SYN) && p.Has(wire.ACK):
		b.engine.pass(from, p)
	case p.Has(wire.SYN):
		b.engine.pass(from, p)
		b.giveBack(LeftClosing)
	case p.Has(wire.RST):
		b.heardAt, b.reset[from] = now, true
		b.engine.pass(from, p)
	case !b.unrouted && len(p.Payload) > 0:
		b.enter(newAttended(now, b.Flow))
		b.phase.receive(now, from, p)
	default:
		b.heardAt, b.reset[from], b.finished[from] = now, false, b.finished[from] || p.Has(wire.FIN)
		b.forward(from, p)
	}
}

func (b *bridged) serve(now cc.Time) cc.Time {
	var (
		silence       = bridgedOpen
		cause   error = LeftQuiet
	)
	switch {
	case b.finished[LAN] && b.finished[WAN]:
		silence, cause = bridgedClosed, nil
	case b.reset[LAN] || b.reset[WAN]:
		silence, cause = bridgedClosed, LeftClosing
	case b.finished[LAN] || b.finished[WAN]:
		silence = bridgedHalfClosed
	}
	deadline := b.heardAt.Add(silence)
	if now >= deadline {
		b.close(cause)
	}
	return deadline
}
