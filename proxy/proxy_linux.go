package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/host"
	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/internal/host/journal"
	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

// mostFlows is as many as the journal reads back.
const mostFlows = 4_000_000

// testTask is set only in a build for tests.
var testTask func(*Proxy, context.Context)

// Proxy is a running data path. Its methods are safe for concurrent use.
type Proxy struct {
	log      *zap.Logger
	capture  *capture.Capture
	journal  *journal.Journal
	shards   []*shard
	memory   memoryPlan
	reporter *reporter
	relaxer  *relaxer
	failed   chan error
	kernel   kernelCounts
	warnings warnings
	// sample holds the policy's first prefixes, to check against the host's routing.
	sample atomic.Pointer[[]netip.Prefix]

	// policyMu orders calls of SetPolicy and Shutdown, and guards draining.
	policyMu sync.Mutex
	draining bool

	stopTasks context.CancelFunc
	tasks     sync.WaitGroup
}

// Start attaches to the interfaces. All traffic goes direct until SetPolicy.
// After an error nothing is left behind. The error for a limit that is out of
// range wraps fs.ErrInvalid.
func Start(o Options) (*Proxy, error) {
	if o.MaxFlows < 0 || o.MaxFlows > mostFlows {
		return nil, fmt.Errorf("%w: the flow limit must be between 1 and %d", fs.ErrInvalid, mostFlows)
	}
	if o.Split != "" && o.Split != config.SplitAuto && o.Split != config.SplitAlways {
		return nil, fmt.Errorf("unknown time to split %q: use %s or %s", o.Split, config.SplitAuto, config.SplitAlways)
	}
	o.MaxFlows = cmp.Or(o.MaxFlows, capture.DefaultMaxFlows)
	memory, err := planMemory(o.MemoryLimit)
	if err != nil {
		return nil, err
	}
	if o.Loops, err = planLoops(o.Loops, memory); err != nil {
		return nil, err
	}
	if err := host.Check(); err != nil {
		return nil, err
	}
	p := &Proxy{log: cmp.Or(o.Logger, zap.NewNop()), memory: memory, failed: make(chan error, 1)}
	if err := p.open(o); err != nil {
		return nil, errors.Join(err, p.close())
	}

	p.warnOf(p.hostObstacles())
	ctx, cancel := context.WithCancel(context.Background())
	p.stopTasks = cancel
	spareProcessor(o.Loops)
	collector := newCollector(memory)
	context.AfterFunc(ctx, collector.stop)
	for _, s := range p.shards {
		p.tasks.Go(func() { p.fail(s.loop(collector)) })
	}
	p.tasks.Go(func() { p.fail(p.capture.Follow(ctx, p.interfaceChanged)) })
	p.tasks.Go(func() { p.fail(p.capture.Alerts(ctx, p.bulkSeen)) })
	p.tasks.Go(func() { p.capture.Pursue(ctx, pursuit{p}) })
	p.tasks.Go(func() { p.sweep(ctx) })
	if testTask != nil {
		p.tasks.Go(func() { testTask(p, ctx) })
	}
	p.tasks.Go(func() { p.watchObstacles(ctx) })
	p.log.Debug("attached", zap.String("mode", string(p.capture.Mode())), zap.Int("loops", o.Loops), zap.Int64("memory_limit", int64(memory.limit)))
	return p, nil
}

func (p *Proxy) open(o Options) (err error) {
	p.capture, err = capture.Open(capture.Config{
		Interfaces: o.Interfaces, Mode: capture.Mode(o.Attach), MaxFlows: o.MaxFlows, MaxWatched: p.memory.watched(), Queues: o.Loops,
	})
	if err != nil {
		return err
	}
	p.reporter, p.relaxer = newReporter(p.log, o.OnClose), newRelaxer(p.log)
	var recorded map[journal.Slot]journal.Record
	if o.StateDir != "" {
		p.journal, recorded, err = journal.Open(o.StateDir, func(err error) {
			p.log.Warn("the record of flows is incomplete, so flows that a crash strands may not be reset", zap.Error(err))
		})
		if err != nil {
			return err
		}
	}
	for range o.Loops {
		if err := p.addShard(o); err != nil {
			return err
		}
	}
	p.resume(recorded)
	return nil
}

func (p *Proxy) addShard(o Options) (err error) {
	s := &shard{index: len(p.shards), ledger: newLedger(p.capture, p.journal, p.reporter, p.relaxer)}
	p.shards = append(p.shards, s)
	s.ledger.splitAlways = o.Split == config.SplitAlways
	s.queues = [2]*tun.Queue{stack.LAN: p.capture.LAN.Queues[s.index], stack.WAN: p.capture.WAN.Queues[s.index]}
	if s.poller, err = tun.NewPoller(s.queues); err != nil {
		return err
	}
	s.wan = wanDevice{Queue: s.queues[stack.WAN], tracer: p.capture.Tracer}
	devices := [2]stack.Device{stack.LAN: s.queues[stack.LAN], stack.WAN: &s.wan}
	if s.index > 0 {
		s.engine, err = p.shards[0].engine.Sibling(devices, s.ledger)
		return err
	}
	s.engine, err = stack.New(stack.Config{
		Devices: devices, Owner: s.ledger, Clock: clock, Memory: p.memory.buffers, MaxFlows: p.capture.Capacity().Flows,
	})
	return err
}

// close frees whatever open made. No loop may be running.
func (p *Proxy) close() error {
	var errs []error
	if p.capture != nil {
		errs = append(errs, p.capture.Close())
	}
	for _, s := range p.shards {
		if s.poller != nil {
			errs = append(errs, s.poller.Close())
		}
		if s.engine != nil {
			s.engine.Close()
		}
	}
	if p.reporter != nil {
		p.reporter.close()
		p.relaxer.close()
	}
	return errors.Join(append(errs, p.journal.Close())...)
}

// clockOrigin keeps the clock well above zero, which stands for "never".
var clockOrigin = time.Now().Add(-time.Hour)

func clock() cc.Time { return cc.Time(time.Since(clockOrigin)) }

// Interfaces returns the names of the WAN interfaces.
func (p *Proxy) Interfaces() []string {
	var names []string
	for _, i := range p.capture.Interfaces() {
		names = append(names, i.Name)
	}
	return names
}

func (p *Proxy) interfaceChanged(change capture.Change) {
	name := zap.String("interface", change.Name)
	switch {
	case change.Fault != nil:
		p.log.Error("capture is interrupted, and open flows wait for it", name, zap.Error(change.Fault))
	case change.Bypassed:
		p.log.Warn("attached again, after packets went round the proxy", name, zap.Int("mtu", change.MTU))
	default:
		p.log.Info("interface changed", name, zap.Int("mtu", change.MTU))
	}
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, e *entry) {
			if e.on.Name == change.Name {
				f.SetMTU(change.MTU)
			}
			// A flow may have moved since it opened, so any can have crossed this interface.
			if change.Bypassed {
				f.Resync()
			}
		})
	}
}

// Ready returns an error while hooks that were in place are lost. The proxy keeps
// trying to put them back.
func (p *Proxy) Ready() error {
	for _, i := range p.capture.Interfaces() {
		if i.Fault != nil {
			return fmt.Errorf("capture on %s is interrupted: %w", i.Name, i.Fault)
		}
	}
	return nil
}

// fail keeps the first reason for which the data path cannot go on.
func (p *Proxy) fail(err error) {
	if err == nil {
		return
	}
	select {
	case p.failed <- err:
	default:
	}
}

// Failed yields an error if the data path stops by itself. Shutdown is still due.
func (p *Proxy) Failed() <-chan error { return p.failed }
