package stack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Debt is the part of a stream, in sequence numbers, that we have acknowledged to
// its writer and its reader has not yet acknowledged to us. A crash loses it.
type Debt struct{ From, To uint32 }

func (d Debt) contains(n seqnum.Value) bool {
	return n.InRange(seqnum.Value(d.From), seqnum.Value(d.To))
}

// recordDebt tells the owner of what we owe the leg's end, if that has changed. It
// must precede any acknowledgment that adds to it.
func (l *leg) recordDebt() {
	to := l.other.in.rcvNxt()
	from := min(l.sender.Acknowledged(), to) // it may have acknowledged what we still hold
	debt := Debt{uint32(l.out.origin.number(from)), uint32(l.out.origin.number(to))}
	if debt != l.out.debt {
		l.out.debt = debt
		l.engine.config.Owner.Owes(l.conn.Flow, l.side, debt)
	}
}

// auditDelay lets all that a dead process had sent arrive.
const auditDelay = time.Second

// audit is the phase that finds out whether a dead process lost any of a flow's
// bytes. It asks each end that was owed some what it has. Meanwhile packets pass
// unchanged, since the flow may be in good health.
type audit struct {
	*Flow
	// debts holds what each end is not yet known to have got.
	debts  [2]Debt
	prober prober
}

// Audit takes up a connection on which an earlier process had debts. If the ends
// have all the bytes, it is left to the kernel, and otherwise both are reset. Its
// packets must already reach the engine. Owner.Closed reports the outcome.
func (e *Engine) Audit(id FlowID, opener Side, agreement Agreement, debts [2]Debt) *Flow {
	f := &Flow{ID: id, Opener: opener, Started: e.now(), engine: e, agreement: agreement}
	f.enter(&audit{Flow: f, debts: debts, prober: newProber(f)})
	return f
}

// leftIntact is the outcome of an audit that found nothing lost.
const leftIntact Left = "intact"

func (a *audit) release() {}

func (a *audit) status(cc.Time) Status { return Status{State: Orphaned} }

func (a *audit) owes(side Side) bool { return a.debts[side].From != a.debts[side].To }

func (a *audit) receive(now cc.Time, from Side, p *wire.Packet) {
	switch {
	case p.Kind != wire.TCP || !a.owes(from) && !p.Opens():
		a.engine.pass(from, p)
	case p.Opens():
		a.engine.pass(from, p) // the ports are in use again
		a.close(nil)
	case p.Has(wire.RST | wire.SYN): // the end has gone, and can never get its bytes
		a.condemn(now, from, p)
	case !p.Has(wire.ACK):
	case p.Ack.InRange(seqnum.Value(a.debts[from].From)-seqnum.Value(netstack.MaxWindow), seqnum.Value(a.debts[from].From)):
		a.engine.pass(from, p) // it is an old one, and says nothing
	case !a.debts[from].contains(p.Ack):
		a.debts[from] = Debt{}
		a.engine.pass(from, p)
	case now.Sub(a.Started) >= auditDelay:
		a.condemn(now, from, p)
	default:
		a.engine.pass(from, p)
	}
}

// condemn has both ends reset, because bytes are lost.
func (a *audit) condemn(now cc.Time, from Side, p *wire.Packet) {
	a.enter(&orphan{Flow: a.Flow, prober: newProber(a.Flow), cause: errLostBytes})
	a.phase.receive(now, from, p)
}

func (a *audit) serve(now cc.Time) cc.Time {
	switch {
	case !a.owes(LAN) && !a.owes(WAN):
		a.giveBack(leftIntact)
	case a.prober.exhausted(now):
		// An end that never answers is no proof that all is well.
		a.enter(&orphan{Flow: a.Flow, prober: newProber(a.Flow), cause: errLostBytes})
	default:
		return a.prober.probe(now, [2]bool{LAN: a.owes(LAN), WAN: a.owes(WAN)})
	}
	return never
}
