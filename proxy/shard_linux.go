package proxy

import (
	"sync"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

// A walk lets the loop turn after walkFlows, or sooner after walkTime.
const walkFlows, walkTime = 256, 250 * time.Microsecond

// shard is one loop, with the flows whose packets its queues get.
type shard struct {
	// index is the number of its queue on each device.
	index  int
	queues [2]*tun.Queue
	wan    wanDevice
	poller *tun.Poller

	// mu is held by the loop except while it waits. It guards what follows.
	mu      fairMutex
	engine  *stack.Engine
	ledger  *ledger
	stopped bool
}

// wanDevice is a stack.Tracer.
type wanDevice struct {
	*tun.Queue
	tracer *tun.Tracer
	// traced counts the bytes that went through the tracer in place of the queue.
	traced cc.Bytes
}

// moved returns how many bytes have been read and written.
func (d *wanDevice) moved() cc.Bytes { return cc.Bytes(d.Moved()) + d.traced }

func (d *wanDevice) Trace(parts [][]byte) stack.Trace {
	if lane := d.tracer.Trace(parts); lane != nil {
		for _, part := range parts {
			d.traced += cc.Bytes(len(part))
		}
		return lane
	}
	return nil
}

// fairMutex goes to a waiter before its last holder can have it again. With a plain
// mutex, a busy loop and a long walk would each keep the other out.
type fairMutex struct{ next, held sync.Mutex }

func (m *fairMutex) Lock() {
	m.next.Lock()
	m.held.Lock()
	m.next.Unlock()
}

func (m *fairMutex) Unlock() { m.held.Unlock() }

// inspect runs f with the loop held off.
func (s *shard) inspect(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// update is inspect for an f that may give the loop work. It does nothing after a stop.
func (s *shard) update(f func()) {
	s.inspect(func() {
		if !s.stopped {
			f()
			s.poller.Interrupt()
		}
	})
}

// inspectFlows calls visit for each flow, with the loop held off for a few flows at a
// time. A flow that opens or closes meanwhile may be left out.
func (s *shard) inspectFlows(visit func(*stack.Flow, *entry)) { s.walk(visit, func() {}) }

// updateFlows is inspectFlows for a visit that may give the flows work. That is done as
// it goes, or it would pile up for one turn while the loop is slow to wake.
func (s *shard) updateFlows(visit func(*stack.Flow, *entry)) {
	s.walk(visit, func() {
		s.engine.Serve()
		s.poller.Interrupt() // the next deadline may be sooner
	})
}

func (s *shard) walk(visit func(*stack.Flow, *entry), afterSome func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	visited, since := 0, clock()
	for f, e := range s.ledger.entries {
		visit(f, e)
		if visited++; visited == walkFlows || clock().Sub(since) >= walkTime {
			afterSome()
			s.mu.Unlock()
			s.mu.Lock()
			visited, since = 0, clock()
		}
	}
	if visited > 0 {
		afterSome()
	}
}

// shardOf returns the shard that gets a connection's packets.
func (p *Proxy) shardOf(id stack.FlowID) *shard { return p.shards[p.capture.QueueOf(id)] }

// sum adds up a set of counts over the shards.
func (p *Proxy) sum(countsOf func(*shard) map[string]int64) map[string]int64 {
	total := map[string]int64{}
	for _, s := range p.shards {
		s.inspect(func() { addCounts(total, countsOf(s)) })
	}
	return total
}

func addCounts(total, counts map[string]int64) map[string]int64 {
	for reason, n := range counts {
		total[reason] += n
	}
	return total
}
