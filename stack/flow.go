package stack

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/paths"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// FlowID names a connection as the WAN interface sees it.
type FlowID struct{ Local, Remote netip.AddrPort }

// Flow is one connection in an engine's care.
type Flow struct {
	ID FlowID
	// Opener sent the first SYN, at Started.
	Opener  Side
	Started cc.Time

	engine *Engine
	policy Policy
	member *paths.Member // see path
	// agreement is set once the handshake is over.
	agreement Agreement
	mtu       int
	phase     phase // nil once closed
	ready     bool  // it is in the engine's list of flows with work to do
	// unfinished counts its packets that came in fragments, and not whole.
	unfinished int8
	// unrouted is set from a Leave for LeftPolicy until the next SetPolicy.
	unrouted bool
	// earlier has the counters of a split that has ended, or is nil.
	earlier *Status
	timer
}

// phase is a stage in a flow's life, and holds the state that the stage needs.
// Only Flow.enter and Flow.close change it.
//
//	admit              split
//	----> handshake ---------+
//	Join               split  \            finishLeaving, or its end
//	----> attended -----------> connection ------------------------> closed
//	          ^                     | bridge
//	          +------ bridged <-----+
//	Audit            condemn
//	----> audit -------------> orphan <---- Adopt
//
// Any phase can close the flow.
type phase interface {
	receive(now cc.Time, from Side, p *wire.Packet)
	// serve sends what is due and returns the next deadline. It and receive
	// may close the flow.
	serve(now cc.Time) cc.Time
	status(now cc.Time) Status
	// release frees the phase's resources.
	release()
}

// enter moves the flow to its first phase, or on to the next.
func (f *Flow) enter(next phase) {
	if f.phase == nil {
		f.engine.flows[f.ID] = f
	} else {
		f.phase.release()
	}
	f.phase = next
	f.engine.wake(f)
}

func (f *Flow) receive(now cc.Time, from Side, p *wire.Packet) {
	defer f.contain()
	f.engine.wake(f)
	f.phase.receive(now, from, p)
}

func (f *Flow) serve() {
	defer f.contain()
	if next := f.phase.serve(f.engine.now()); f.phase != nil {
		f.engine.timers.set(f, next)
	}
}

// close ends the flow without sending anything. A nil cause is a clean end.
func (f *Flow) close(cause error) {
	e := f.engine
	e.config.Owner.Closed(f, cause)
	f.phase.release()
	f.phase = nil
	e.timers.set(f, never)
	delete(e.flows, f.ID)
}

// The ways in which a flow ends before it is split.
var (
	errRefused    = errors.New("the connection was refused")
	errUnanswered = errors.New("the handshake was not completed")
	errAsymmetric = errors.New("the handshake was answered by another path")
)

// ErrVanished ends a flow, with nothing lost, of which one end no longer has the connection.
var ErrVanished = errors.New("an end's socket is gone")

// ErrReset is in the cause of a flow that one of its ends reset.
var ErrReset = errors.New("reset")

func resetBy(end Side) error { return fmt.Errorf("%w by the %s", ErrReset, end) }

// SetMTU follows a change of the WAN interface's MTU.
func (f *Flow) SetMTU(mtu int) {
	f.mtu = mtu
	defer f.contain()
	if c, ok := f.phase.(*connection); ok {
		c.legs[WAN].updateMSS()
		f.engine.wake(f)
	}
}

// Abort closes the flow now, and reports whether that calls for a reset of both ends. It
// does for a split flow, unless that is leaving and owes nothing. The resets are left
// out if neither end answers, since the two may have gone on by another route.
func (f *Flow) Abort(cause error) (reset bool) {
	defer f.contain()
	c, split := f.phase.(*connection)
	now := f.engine.now()
	if split && c.isLeaving() && !c.owes() && c.reset.state == notReset {
		c.signOff(now)
		c.giveBack(c.leaving.reason)
		return false
	}
	if split && !c.unheard() {
		c.legs[LAN].sendReset(now)
		c.legs[WAN].sendReset(now)
	}
	f.close(cause)
	return split
}

// Agreement returns what the flow's handshake settled, once it is over.
func (f *Flow) Agreement() Agreement { return f.agreement }

// forward passes a segment on. If we rewrote the handshake, it makes up for what the
// ends were told differently.
func (f *Flow) forward(from Side, p *wire.Packet) {
	a := &f.agreement
	if from == WAN && p.ECN == wire.CE && !a.ends[LAN].ecn && a.ends[WAN].ecn {
		return // the application would not echo the mark, so it becomes a loss
	}
	if shift := a.shownScale - a.ends[LAN].scale; from == LAN && shift > 0 {
		// Rounded down, a small window would look shut for ever.
		p.SetWindow(uint16((uint32(p.Window) + 1<<shift - 1) >> shift))
	}
	f.engine.pass(from, p)
}

// addresses returns those of a segment that goes to the given side.
func (f *Flow) addresses(to Side) (src, dst netip.AddrPort) {
	if to == LAN {
		return f.ID.Remote, f.ID.Local
	}
	return f.ID.Local, f.ID.Remote
}
