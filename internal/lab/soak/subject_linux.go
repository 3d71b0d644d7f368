package soak

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

const policyFile = "soak-policy.yaml"

// subject is the proxy under test, across its restarts. Only life is safe for
// concurrent use.
type subject struct {
	lab     *lab.Lab
	binary  string
	process *lab.Proxy
	life    atomic.Pointer[life]

	opened int64    // flows, by all its processes
	peak   cc.Bytes // resident memory
	// givenBack counts the flows that were open at orderly stops.
	givenBack int64
	// stops is how long each of those took.
	stops []time.Duration
}

// life is the span from one process being ready to the next.
type life struct {
	killed atomic.Bool
	// abandoned ends a while after the kill, for flows whose reset was lost.
	abandoned context.Context
	abandon   context.CancelFunc
}

func (s *subject) start(ctx context.Context, flags ...string) error {
	if err := s.writePolicy("algorithm: stcp"); err != nil {
		return err
	}
	process, err := s.lab.Near.Edge.StartProxy(ctx, s.binary, append(flags, "--config", filepath.Join(lab.ProxyStateDir, policyFile))...)
	if err != nil {
		return err
	}
	next := &life{}
	next.abandoned, next.abandon = context.WithCancel(context.Background())
	s.process = process
	s.life.Store(next)
	return nil
}

func (s *subject) writePolicy(settings ...string) error {
	return s.lab.Far.WritePolicy(filepath.Join(s.lab.Near.Edge.StateDir(), policyFile), settings...)
}

func (s *subject) reload(settings ...string) error {
	if err := s.writePolicy(settings...); err != nil {
		return err
	}
	return s.process.Signal(syscall.SIGHUP)
}

// killAndRestart is a crash under a supervisor.
func (s *subject) killAndRestart(ctx context.Context) error {
	if err := s.takeStock(ctx); err != nil {
		return err
	}
	old := s.life.Load()
	old.killed.Store(true)
	s.process.Kill()
	time.AfterFunc(10*time.Second, old.abandon)
	return s.start(ctx)
}

// stopAndRestart is an upgrade. It must harm no flow.
func (s *subject) stopAndRestart(ctx context.Context, gap time.Duration, flags ...string) error {
	active, err := s.process.Metric(ctx, "longhaul_flows_active")
	if err := errors.Join(err, s.takeStock(ctx)); err != nil {
		return err
	}
	began := time.Now()
	if err := s.process.Stop(ctx); err != nil {
		return fmt.Errorf("the proxy did not stop cleanly: %w", err)
	}
	s.givenBack, s.stops = s.givenBack+int64(active), append(s.stops, time.Since(began).Round(time.Millisecond))
	sleep(ctx, gap)
	return s.start(ctx, flags...)
}

// takeStock adds a process that is about to end to the totals.
func (s *subject) takeStock(ctx context.Context) error {
	opened, metricErr := s.process.Metric(ctx, "longhaul_flows_opened_total")
	usage, usageErr := s.process.Usage()
	s.opened, s.peak = s.opened+int64(opened), max(s.peak, usage.PeakResident)
	return errors.Join(metricErr, usageErr)
}

// finish checks that the proxy, with every connection closed, holds none and
// stops cleanly.
func (s *subject) finish(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	for {
		active, err := s.process.Metric(ctx, "longhaul_flows_active")
		if err != nil {
			return err
		}
		if active == 0 {
			break
		}
		if !sleep(ctx, 200*time.Millisecond) {
			flows, _ := s.process.Get(context.WithoutCancel(ctx), "/flows")
			return fmt.Errorf("the proxy still holds closed flows: %s", flows)
		}
	}
	if err := s.takeStock(ctx); err != nil {
		return err
	}
	if s.opened == 0 {
		return errors.New("no flow went through the proxy")
	}
	if err := s.process.Stop(ctx); err != nil {
		return fmt.Errorf("the proxy did not stop cleanly: %w", err)
	}
	return nil
}
