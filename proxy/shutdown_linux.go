package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack"
)

const (
	drainPoll = 10 * time.Millisecond
	// handshakeGrace is how long a drain waits for a connection to open. An
	// older handshake is most likely with a dead peer.
	handshakeGrace = time.Second
)

var errShutdown = errors.New("the proxy shut down")

// Shutdown gives every flow back to the kernel, which takes a round trip or two, and
// records the connections for the next process. A flow whose acknowledged bytes
// cannot be delivered is waited for until ctx ends. It is then reset on both sides
// and logged, and the error counts such flows. In either case the proxy detaches.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.policyMu.Lock()
	again := p.draining
	p.draining = true
	p.policyMu.Unlock()
	if again {
		return errors.New("the proxy was already shut down")
	}
	for _, s := range p.shards {
		s.update(s.engine.Drain)
	}
	err := p.capture.SetPrefixes(nil, nil)

	poll := time.NewTicker(drainPoll)
	defer poll.Stop()
	for ctx.Err() == nil && slices.ContainsFunc(p.shards, (*shard).busy) {
		select {
		case <-ctx.Done():
		case <-poll.C:
		}
	}
	time.Sleep(drainPoll) // for the loops to pass on what is still in the queues
	var cut []view
	for _, s := range p.shards {
		cut = append(cut, s.stop()...)
	}
	p.stopTasks()
	p.tasks.Wait()

	if err := p.recordWatched(); err != nil {
		p.log.Warn("the next process will not speed up some open connections", zap.Error(err))
	}

	var undelivered cc.Bytes
	for _, v := range cut {
		p.log.Error("flow reset at shutdown", v.lossFields()...)
		undelivered += v.status.Undelivered[stack.LAN] + v.status.Undelivered[stack.WAN]
	}
	if len(cut) > 0 {
		err = errors.Join(fmt.Errorf("flows reset: %d, with %d bytes undelivered", len(cut), undelivered), err)
	}
	return errors.Join(err, p.close())
}

// isSplit reports whether the ends depend on the proxy to go on.
func isSplit(s stack.State) bool { return s == stack.Established || s == stack.Closing }

func (s *shard) busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range s.engine.Flows() {
		if state := f.Status().State; isSplit(state) || state == stack.Connecting && clock().Sub(f.Started) < handshakeGrace {
			return true
		}
	}
	return false
}

// stop ends the loop and every flow, and returns those that it had to reset.
func (s *shard) stop() (cut []view) {
	s.update(func() {
		for f, e := range s.ledger.entries {
			if e.account == nil { // an earlier process's, which stays on record
				f.Abort(errShutdown)
			} else if v := viewOf(f, e); f.Abort(errShutdown) {
				cut = append(cut, v)
			}
		}
		s.stopped = true
	})
	return cut
}
