package proxy

import (
	"errors"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/stack"
)

// reportBacklog is how far the reporter may fall behind.
const reportBacklog = 4096

// reporter logs the ends of flows and calls Options.OnClose, away from the
// loop: a log that blocks must not stop the traffic.
type reporter struct {
	log     *zap.Logger
	onClose func(Flow, error)
	queue   chan *closedFlow
	done    chan struct{}
}

type closedFlow struct {
	view
	cause error
}

func newReporter(log *zap.Logger, onClose func(Flow, error)) *reporter {
	r := &reporter{log: log, onClose: onClose, queue: make(chan *closedFlow, reportBacklog), done: make(chan struct{})}
	go func() {
		defer close(r.done)
		for c := range r.queue {
			r.tell(c)
		}
	}()
	return r
}

func (r *reporter) report(v view, cause error) {
	closed := &closedFlow{v, cause}
	select {
	case r.queue <- closed:
	default:
	}
}

func (r *reporter) tell(c *closedFlow) {
	switch undelivered := c.status.Undelivered; {
	case errors.Is(c.cause, stack.ErrPanic):
		r.log.Error("flow reset, because its handling panicked", append(c.lossFields(), zap.Error(c.cause))...)
	case errors.Is(c.cause, stack.ErrReset), errors.Is(c.cause, errShutdown):
		// The first is an end's own doing, and Shutdown logs the second.
	case c.left != "": // its writers still have whatever has not arrived
	case undelivered[stack.LAN]+undelivered[stack.WAN] > 0:
		r.log.Warn("flow reset", append(c.lossFields(), zap.Error(c.cause))...)
	}
	if r.onClose != nil {
		r.onClose(c.flow(), c.cause)
	}
}

func (v *view) lossFields() []zap.Field {
	return []zap.Field{
		zap.Stringer("local", v.id.Local), zap.Stringer("remote", v.id.Remote), zap.String("route", v.route),
		zap.Int64("undelivered_bytes", int64(v.status.Undelivered[stack.WAN])),
		zap.Int64("undelivered_inbound_bytes", int64(v.status.Undelivered[stack.LAN])),
		// These tell a reader that has paused from a path that has failed.
		zap.Int64("peer_window_bytes", int64(v.status.PeerWindow)), zap.Int64("timeouts", v.status.Timeouts),
	}
}

// close returns once all that was reported has been told.
func (r *reporter) close() {
	close(r.queue)
	<-r.done
}
