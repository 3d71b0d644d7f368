package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

// Tracer is a Device that can tell when a frame has left the host.
type Tracer interface {
	// Trace sends a frame as Write does. If it returns nil, it has sent nothing.
	Trace(parts [][]byte) Trace
}

// Trace follows one frame.
type Trace interface {
	// Left reports whether the frame has left the host's queues, or been dropped.
	Left() bool
	// Release ends the trace. No call may follow it.
	Release()
}

const (
	// hostSojourn is how long a burst may wait in the host. It is a few turns of the
	// loop, so that the queue does not run dry between them.
	hostSojourn = 4 * time.Millisecond
	// burstsBehind may follow the traced one in any case, to keep a slow link busy.
	burstsBehind = 2
	// traceInterval spaces the traces of a flow whose bursts leave at once.
	traceInterval = 20 * time.Millisecond
	// tracePatience ends the wait for a frame that something has kept for good.
	tracePatience = time.Second
)

// hostQueue keeps a flow from filling a queue in its own host, such as a shaper's, as
// TCP Small Queues do for a socket. One burst at a time is traced, and the flow
// pauses while that is overdue.
type hostQueue struct {
	trace Trace
	// The latest trace began at tracedAt, and behind bursts have followed it.
	tracedAt cc.Time
	behind   int
	// prompt is set if that burst left at once.
	prompt bool
}

func (q *hostQueue) forget() {
	if q.trace != nil {
		q.trace.Release()
		q.trace = nil
	}
}

// traceBurst sends the frame in the engine's parts with a trace, if one is due, and
// reports whether it did.
func (l *leg) traceBurst(now cc.Time, t *sender.Transmission) bool {
	q := &l.out.hostQueue
	if q.behind++; q.trace != nil || t.Len() < t.MSS || q.prompt && now.Sub(q.tracedAt) < traceInterval {
		return false
	}
	tracer, ok := l.engine.config.Devices[l.side].(Tracer)
	if !ok {
		return false
	}
	trace := tracer.Trace(l.engine.parts)
	if *q = (hostQueue{trace: trace, tracedAt: now, prompt: trace == nil || trace.Left()}); q.prompt {
		q.forget()
	}
	return trace != nil
}

// awaitHostQueue returns when to look again if the leg must pause, and else never.
func (l *leg) awaitHostQueue(now cc.Time) cc.Time {
	q := &l.out.hostQueue
	if q.trace == nil {
		return never
	}
	switch waited := now.Sub(q.tracedAt); {
	case l.sender.Drained():
	case waited < hostSojourn || q.behind < burstsBehind:
		return never
	case waited < tracePatience && !q.trace.Left():
		l.sender.Defer(now)
		return now.Add(waited / 8)
	}
	q.forget()
	return never
}
