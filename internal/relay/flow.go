package relay

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/internal/wire"
)

// Policy is how a flow's WAN leg sends.
type Policy struct {
	Congestion cc.Settings
	// ECN takes effect only in the handshake.
	ECN bool
	// Cap may be nil.
	Cap *sender.RateCap
}

// Flow is one connection in an engine's care.
type Flow struct {
	ID wire.FlowID
	// Opener sent the first SYN, at Started.
	Opener  Side
	Started cc.Time

	engine *Engine
	policy Policy
	mtu    int
	phase  phase // nil once closed
	ready  bool
	timer
}

// phase is a stage in a flow's life: handshake, connection or orphan.
type phase interface {
	receive(now cc.Time, from Side, p *wire.Packet)
	// serve sends what is due and returns the next deadline. It and receive
	// may close the flow.
	serve(now cc.Time) cc.Time
	status(now cc.Time) Status
	// release frees the phase's resources.
	release()
}

// State is how far a flow has come.
type State int

// The states.
const (
	Connecting  State = iota
	Established       // both ends may send
	Closing           // an end has finished or reset
	Orphaned          // an earlier process split it, and it is being reset
)

// Split reports whether the ends depend on the engine to go on.
func (s State) Split() bool { return s == Established || s == Closing }

// Status is a snapshot of a flow.
type Status struct {
	State State
	// WAN is the sender towards the peer.
	WAN sender.Stats
	ECN bool
	// Received is what was taken from the peer.
	Received cc.Bytes
	// Undelivered is what each side has yet to acknowledge.
	Undelivered [2]cc.Bytes
	// ShortOfMemory is set if the budget narrows the application's window.
	ShortOfMemory bool
	// MemoryLimited is the part of the time under sender.LimitSupply when it did.
	MemoryLimited time.Duration
}

// The ways in which a flow ends before it is split.
var (
	ErrRefused    = errors.New("the connection was refused")
	ErrUnanswered = errors.New("the handshake was not completed")
	ErrAsymmetric = errors.New("the handshake was answered by another path")
)

// ErrVanished ends a flow, with nothing lost, of which one end no longer has the connection.
var ErrVanished = errors.New("an end's socket is gone")

// ResetError ends a flow that one of its ends reset.
type ResetError struct{ By Side }

func (e ResetError) Error() string { return fmt.Sprintf("reset by the %s", e.By) }

// Status returns a snapshot. It is valid up to and including Owner.Closed.
func (f *Flow) Status() Status { return f.phase.status(f.engine.Clock()) }

// SetPolicy changes how the flow sends from now on.
func (f *Flow) SetPolicy(policy Policy) error {
	if c, ok := f.phase.(*connection); ok {
		s := c.legs[WAN].sender
		if !sameSettings(policy.Congestion, f.policy.Congestion) {
			if err := s.SetCongestion(f.engine.Clock(), policy.Congestion); err != nil {
				return err
			}
		}
		s.SetRateCap(policy.Cap)
		f.engine.wake(f)
	}
	f.policy = policy
	return nil
}

// SetMTU follows a change of the WAN interface's MTU.
func (f *Flow) SetMTU(mtu int) {
	f.mtu = mtu
	if c, ok := f.phase.(*connection); ok {
		c.legs[WAN].resize()
		f.engine.wake(f)
	}
}

// Abort closes the flow now. If it was split, both ends are reset.
func (f *Flow) Abort(cause error) {
	if c, ok := f.phase.(*connection); ok {
		now := f.engine.Clock()
		c.legs[LAN].sendReset(now)
		c.legs[WAN].sendReset(now)
	}
	f.close(cause)
}

// HandBack closes the flow without a word, if its ends can finish by themselves:
// the peer has the application's whole stream, and nothing is in between. A
// reply that is still to come then goes direct. It reports whether it did.
func (f *Flow) HandBack() bool {
	c, ok := f.phase.(*connection)
	if ok = ok && c.survivor == nil && c.idle() && c.legs[WAN].sender.Finished(); ok {
		f.close(nil)
	}
	return ok
}

func (f *Flow) close(cause error) {
	e := f.engine
	e.Owner.Closed(f, cause)
	f.phase.release()
	f.phase = nil
	e.timers.set(f, never)
	delete(e.flows, f.ID)
}

// addresses returns those of a segment that goes to the given side.
func (f *Flow) addresses(to Side) (src, dst netip.AddrPort) {
	if to == LAN {
		return f.ID.Remote, f.ID.Local
	}
	return f.ID.Local, f.ID.Remote
}

func sameSettings(a, b cc.Settings) bool {
	return a.Algorithm == b.Algorithm && a.CWV == b.CWV && a.SlowStart == b.SlowStart && maps.Equal(a.Params, b.Params)
}
