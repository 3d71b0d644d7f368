package stack

import (
	"maps"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

// Policy is how a flow's WAN leg sends.
type Policy struct {
	Congestion cc.Settings
	// Always splits a flow at its handshake, and keeps it split when it is quiet.
	Always bool
	// Resume starts a flow at the rate that its path has lately carried (RFC 9959).
	Resume bool
	// ECN takes effect only in the handshake.
	ECN bool
	// Cap may be nil.
	Cap *RateCap
}

// RateCap is a sending rate that all the flows which are given it share.
type RateCap struct{ shared *sender.RateCap }

// NewRateCap returns a cap of a positive rate.
func NewRateCap(rate cc.Rate) *RateCap { return &RateCap{sender.NewRateCap(rate)} }

// Rate returns the rate that the cap was made with.
func (c *RateCap) Rate() cc.Rate { return c.shared.Rate() }

func (c *RateCap) forSender() *sender.RateCap {
	if c == nil {
		return nil
	}
	return c.shared
}

// SetPolicy changes how the flow sends from now on.
func (f *Flow) SetPolicy(policy Policy) error {
	defer f.contain()
	if c, ok := f.phase.(*connection); ok {
		s := c.legs[WAN].sender
		if !sameSettings(policy.Congestion, f.policy.Congestion) {
			s.EndJump(f.engine.now()) // or the next algorithm would inherit its window
			if err := s.SetCongestion(f.engine.now(), policy.Congestion); err != nil {
				return err
			}
		}
		s.SetRateCap(policy.Cap.forSender())
		f.engine.wake(f)
	}
	f.policy, f.unrouted = policy, false
	return nil
}

func sameSettings(a, b cc.Settings) bool {
	return a.Algorithm == b.Algorithm && a.CWV == b.CWV && a.SlowStart == b.SlowStart && maps.Equal(a.Params, b.Params)
}
