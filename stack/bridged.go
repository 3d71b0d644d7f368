package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// A bridged flow is given up once it has been silent for so long, by how many of its
// ends have sent a FIN. The last span covers a repeated FIN and its acknowledgment.
var bridgedLifetime = [...]time.Duration{7 * 24 * time.Hour, 10 * time.Minute, 3 * time.Second}

// bridged is the phase of a flow that has lost its route, but whose handshake we
// rewrote. Its kernels run the connection again, and we hold nothing of it. Its packets
// still pass through forward, or a NAT would find them outside the window.
type bridged struct {
	*Flow
	finished [2]bool
	heardAt  cc.Time
}

// needsBridge reports whether a flow that we are leaving cannot go to the kernel alone.
func (f *Flow) needsBridge(reason Left) bool {
	return reason == LeftPolicy && f.agreement.Rewritten() && !f.engine.admission.draining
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
	case p.Kind == wire.TooBig:
		b.engine.pass(from, p)
	case p.Has(wire.RST | wire.SYN):
		b.engine.pass(from, p)
		b.giveBack(LeftClosing)
	case !b.unrouted && len(p.Payload) > 0:
		b.enter(newAttended(now, b.Flow))
		b.phase.receive(now, from, p)
	default:
		b.heardAt, b.finished[from] = now, b.finished[from] || p.Has(wire.FIN)
		b.forward(from, p)
	}
}

func (b *bridged) serve(now cc.Time) cc.Time {
	fins, reason := 0, LeftQuiet
	for _, finished := range b.finished {
		if finished {
			fins++
		}
	}
	if fins == len(b.finished) {
		reason = LeftClosing
	}
	deadline := b.heardAt.Add(bridgedLifetime[fins])
	if now >= deadline {
		b.giveBack(reason)
	}
	return deadline
}
