package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

var calmPath = lab.NewPath(500*lab.Mbit, 30*time.Millisecond, 1000, 0)

// soak is one run. The proxy's host is a gateway and runs applications too.
type soak struct {
	lab   *lab.Lab
	proxy *subject
	start time.Time

	endings  [endingKinds]atomic.Int64
	verified atomic.Int64 // bytes
	faults   history
}

// Run soaks the proxy and reports to out. It returns the first thing that went wrong.
func Run(ctx context.Context, c Config, out io.Writer) error {
	if err := c.validate(); err != nil {
		return err
	}
	l, err := lab.New(lab.Config{Path: calmPath, Seed: c.Seed, Near: lab.SiteConfig{LANHosts: 1}})
	if err != nil {
		return err
	}
	defer l.Close()
	if err := l.Far.Host().Sysctl("net.ipv4.tcp_ecn=1"); err != nil { // so that inbound flows can use it too
		return err
	}
	s := &soak{lab: l, proxy: &subject{lab: l, binary: c.Binary}, start: time.Now()}
	if err := s.proxy.start(ctx); err != nil {
		return err
	}
	length := c.Duration.String()
	if c.Restarts > 0 {
		length = fmt.Sprint(c.Restarts, " restarts")
	}
	fmt.Fprintf(out, "Soaking for %s with %d flows at a time, seed %d.\n", length, c.Flows, c.Seed)

	if err = s.churn(ctx, c, out); err == nil {
		err = s.proxy.finish(ctx)
	}
	if ctx.Err() != nil {
		return errors.New("interrupted")
	}
	s.report(out)
	if err != nil {
		return fmt.Errorf("%w\nthe last faults:\n%s\nthe proxy's log:\n%s", err, s.faults.recent(), s.proxy.process.Output())
	}
	if stops := slices.Sorted(slices.Values(s.proxy.stops)); len(stops) > 0 {
		within := func(percent int) time.Duration { return stops[(len(stops)*percent+99)/100-1] }
		fmt.Fprintf(out, "The stops gave back %d flows. Half ended within %v, nine in ten within %v, and all within %v.\n",
			s.proxy.givenBack, within(50), within(90), within(100))
	}
	fmt.Fprintf(out, "Passed. The proxy carried %d flows, and its memory peaked at %s.\n", s.proxy.opened, units.FormatSize(s.proxy.peak))
	return nil
}

// churn runs flows and faults for the duration, then lets the last flows end in peace.
func (s *soak) churn(ctx context.Context, c Config, out io.Writer) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	starting, stop := context.WithCancel(ctx)
	defer stop()

	var workers sync.WaitGroup
	repeat := func(id int, step func(*rand.Rand) error) {
		random := rand.New(rand.NewPCG(c.Seed, uint64(id)))
		workers.Go(func() {
			for starting.Err() == nil {
				if err := step(random); err != nil {
					fail(err)
				}
			}
		})
	}
	for id := range c.Flows {
		repeat(id, func(r *rand.Rand) error { return s.runFlow(ctx, r) })
	}
	if c.Restarts == 0 {
		defer time.AfterFunc(c.Duration, stop).Stop()
		repeat(c.Flows, func(r *rand.Rand) error { return s.injectFault(ctx, r) })
	} else {
		repeat(c.Flows, func(r *rand.Rand) error {
			err := s.restartUnderLoad(ctx, r)
			if s.faults.count() == c.Restarts {
				stop()
			}
			return err
		})
	}
	for sleep(starting, 30*time.Second) {
		s.report(out)
	}
	workers.Wait()
	return context.Cause(ctx)
}

func (s *soak) runFlow(ctx context.Context, r *rand.Rand) error {
	f := randomFlow(r, s.lab)
	life := s.proxy.life.Load()
	flowCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life.abandoned, cancel)()

	seen := f.run(flowCtx)
	s.verified.Add(int64(seen.received[0] + seen.received[1]))
	ending, err := f.judge(seen, life.killed.Load())
	if err != nil {
		return fmt.Errorf("at %v, %v: %w", s.elapsed(), f, err)
	}
	s.endings[ending].Add(1)
	return nil
}

func (s *soak) elapsed() time.Duration { return time.Since(s.start).Round(100 * time.Millisecond) }

func (s *soak) report(out io.Writer) {
	fmt.Fprintf(out, "%7v  %s verified; flows: %d complete, %d reset on purpose, %d cut by a kill; %d faults\n",
		s.elapsed().Round(time.Second), units.FormatSize(cc.Bytes(s.verified.Load())),
		s.endings[complete].Load(), s.endings[resetOnPurpose].Load(), s.endings[cutByKill].Load(), s.faults.count())
}

// sleep reports whether all of d passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
