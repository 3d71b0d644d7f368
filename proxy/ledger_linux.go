package proxy

import (
	"errors"
	"time"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/internal/host/journal"
	"github.com/longhaul-proxy/longhaul/stack"
)

// serviceMemory is how long a service that needed a larger window scale keeps getting it.
const serviceMemory = time.Hour

// youngRounds covers a TLS handshake and a request. A connection that is first found
// to carry bulk by then has moved little more than one flight.
const youngRounds = 5

// ledger is an engine's stack.Owner and stack.Pursuer. It keeps the kernel's maps, the
// journal and the totals in step with the flows. Its shard's lock guards it.
type ledger struct {
	capture  *capture.Capture
	journal  *journal.Journal
	reporter *reporter
	relaxer  *relaxer

	// splitAlways applies to the routes that do not say.
	splitAlways bool
	table       *config.Table
	// caps holds each route's max_rate, by name.
	caps     map[string]*stack.RateCap
	entries  map[*stack.Flow]*entry
	accounts map[accountKey]*account
	// joining is the connection that the engine is being asked to join, if any.
	joining *capture.Watch

	bypassed, unsplittable, panics int64
	joins, leaves                  map[string]int64
}

// entry is what the proxy knows of a flow beyond what the engine does.
type entry struct {
	on     capture.Interface
	slot   journal.Slot
	ticket capture.Ticket
	owed   [2]bool
	// age is the connection's when the engine took it up.
	age time.Duration
	// watched is set if the tc programs know the flow's options as the engine does.
	watched bool
	// account is nil for a flow that an earlier process left. booked is what earlier
	// accounts were credited.
	account *account
	booked  tally
}

func newLedger(c *capture.Capture, j *journal.Journal, reporter *reporter, relaxer *relaxer) *ledger {
	return &ledger{
		capture: c, journal: j, reporter: reporter, relaxer: relaxer,
		entries: map[*stack.Flow]*entry{}, accounts: map[accountKey]*account{},
		joins: map[string]int64{"handshake": 0, "bulk": 0, "restart": 0},
		leaves: map[string]int64{
			string(stack.LeftQuiet): 0, string(stack.LeftClosing): 0, string(stack.LeftDoubt): 0, string(stack.LeftDetour): 0,
			string(stack.LeftSilence): 0, string(stack.LeftMemory): 0, string(stack.LeftStop): 0, string(stack.LeftPolicy): 0,
		},
	}
}

func (l *ledger) lookup(id stack.FlowID, inbound bool) *config.Route {
	return l.table.Lookup(id.Local, id.Remote, inbound)
}

// splitsAlways reports whether a route's flows are split from their handshake on.
// ECN must be agreed there, and a cap must bind small flows too.
func (l *ledger) splitsAlways(route *config.Route) bool {
	return route.Split == config.SplitAlways || route.Split == "" && l.splitAlways || route.ECN || route.MaxRate > 0
}

func (l *ledger) policy(route *config.Route) stack.Policy {
	return stack.Policy{
		Congestion: route.Congestion, Always: l.splitsAlways(route), Resume: route.Resume.With(route.Congestion.Algorithm),
		ECN: route.ECN, Cap: l.caps[route.Name],
	}
}

func (l *ledger) Route(id stack.FlowID, inbound bool) (stack.Policy, bool) {
	switch route := l.lookup(id, inbound); {
	case route == nil:
	case route.Bypass:
		l.bypassed++
	case l.splitsAlways(route) || l.capture.OffersService(id, inbound):
		return l.policy(route), true
	}
	return stack.Policy{}, false
}

// join has the engine take up a watched connection that carries bulk, if it should.
func (l *ledger) join(engine *stack.Engine, w *capture.Watch) {
	route := l.lookup(w.ID, w.Inbound)
	switch {
	case route == nil || w.Interface.Obstacle != nil || w.Interface.Fault != nil:
	case route.Bypass:
		// A change of policy must find it alert, so it is not put to rest, or counted.
	case w.TooShort && !l.splitsAlways(route):
		l.capture.Rest(w.ID) // the tc programs could not tell, since another route of its prefix does
	case w.Unsplittable:
		if w.Setbacks == 0 {
			l.unsplittable++
		}
		l.capture.Rest(w.ID)
	default:
		l.joining = w
		if !engine.Join(w.ID, openerOf(w.Inbound), w.Agreement, l.policy(route)) {
			l.capture.Rest(w.ID)
		} else if w.Age < youngRounds*w.Agreement.RTT {
			engine.Invite(w.ID)
		}
		l.joining = nil
	}
}

func openerOf(inbound bool) stack.Side {
	if inbound {
		return stack.WAN
	}
	return stack.LAN
}

func (l *ledger) Claim(f *stack.Flow) (mtu int, err error) {
	e, reason := &entry{ticket: l.capture.NewTicket()}, "handshake"
	if w := l.joining; w == nil {
		e.on, err = l.capture.Claim(f.ID, e.ticket)
	} else {
		e.on, e.age, e.watched, reason = w.Interface, w.Age, true, "bulk"
		if w.Agreement.Rewritten() {
			reason = "restart"
		}
		err = l.capture.Adopt(f.ID, e.on, e.ticket)
	}
	if err != nil {
		l.capture.FreeTicket(e.ticket)
		return 0, err
	}
	e.account = l.account(l.lookup(f.ID, f.Opener == stack.WAN))
	e.account.opened++
	l.joins[reason]++
	l.entries[f] = e
	return e.on.MTU, nil
}

func (l *ledger) Split(f *stack.Flow) {
	e := l.entries[f]
	l.journal.Remove(e.slot) // a bridged flow has kept its record
	e.slot = l.journal.Add(journal.Record{ID: f.ID, Inbound: f.Opener == stack.WAN, Interface: e.on.Name, Agreement: f.Agreement()})
	l.relaxer.add(f.ID)
}

func (l *ledger) Owes(f *stack.Flow, to stack.Side, debt stack.Debt) {
	e := l.entries[f]
	l.journal.SetDebt(e.slot, to, debt)
	if owed := debt.From != debt.To; owed != e.owed[to] {
		e.owed[to] = owed
		l.capture.SetOwed(e.ticket, e.owed != [2]bool{})
	}
}

func (l *ledger) ScaleTooSmall(f *stack.Flow) {
	_ = l.capture.OfferService(f.ID, f.Opener == stack.WAN, serviceMemory) // without it, the next is as fast as this
}

func (l *ledger) Missing(f *stack.Flow) { l.capture.Missing(f.ID) }

func (l *ledger) Closed(f *stack.Flow, cause error) {
	e := l.entries[f]
	if e == nil {
		return // this very function has panicked on it
	}
	delete(l.entries, f)
	l.capture.FreeTicket(e.ticket)
	left, goesOn := errors.AsType[stack.Left](cause)
	var err error
	if goesOn && left != stack.LeftClosing {
		l.watchAgain(f, e, left)
		err = l.capture.Release(f.ID)
	} else {
		err = l.capture.Forget(f.ID)
	}
	if err != nil {
		cause, goesOn = errors.Join(cause, err), false
	}
	if e.account == nil {
		if !errors.Is(cause, errShutdown) { // else the next start tries again
			l.journal.Remove(e.slot)
		}
		return
	}
	l.journal.Remove(e.slot)
	view := viewOf(f, e)
	e.book(&view.status)
	switch {
	case goesOn:
		l.leaves[string(left)]++
		cause = nil
	case errors.Is(cause, stack.ErrPanic):
		l.panics++
		e.account.failed++
	case cause != nil && !errors.Is(cause, stack.ErrVanished):
		e.account.failed++
	}
	view.left = left
	l.reporter.report(view, cause)
}

// watchAgain prepares the tc programs for a flow that goes back to the kernel.
func (l *ledger) watchAgain(f *stack.Flow, e *entry, left stack.Left) {
	// A stray RST ends a watch, and a rewritten flow cannot do without one.
	if !e.watched || f.Agreement().Rewritten() {
		// If this fails, the flow only stays direct.
		_ = l.capture.Watch(f.ID, f.Opener == stack.WAN, e.on, f.Agreement())
	}
	switch left {
	case stack.LeftDoubt, stack.LeftDetour, stack.LeftSilence:
		l.capture.Rest(f.ID)
	case stack.LeftMemory:
		if !f.Agreement().Rewritten() { // or else it is attended from its next packet
			l.capture.Rest(f.ID)
		}
	}
}
