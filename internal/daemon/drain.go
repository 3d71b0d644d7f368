package daemon

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"
)

const (
	// leastDrain fits into the two seconds that the kubelet gives a sidecar whose
	// application has used up the grace period.
	leastDrain = time.Second
	// stallReports spaces the looks at a drain that is taking long, and every
	// loggedReport-th is logged.
	stallReports = time.Second
	loggedReport = 5
	orphanPoll   = 50 * time.Millisecond
)

// ErrFlowsCut is in the error of a run whose drain had to reset flows.
var ErrFlowsCut = errors.New("the drain was cut short")

// drainTime is how long a drain may take from now. In a sidecar the timeout runs
// from the start of the pod's grace period, which the application has used first.
func (r *run) drainTime() time.Duration {
	if r.Supervisor == nil {
		return r.DrainTimeout
	}
	return max(r.DrainTimeout-r.Supervisor.Pod.graceUsed(), min(r.DrainTimeout, leastDrain))
}

// drain lets flows finish, unless atOnce is set because they cannot.
func (r *run) drain(atOnce bool) error {
	r.server.Drain()
	failedBefore := r.failedBytes.Load()
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), r.drainTime())
	defer cancel()
	if atOnce {
		cancel()
		return r.path.Shutdown(ctx)
	}
	watcher.Go(func() {
		defer cancel()
		r.watchDrain(ctx)
	})
	var unsent error
	if r.Supervisor != nil {
		unsent = r.awaitOrphans(ctx)
	}
	if err := errors.Join(r.path.Shutdown(ctx), unsent); err != nil {
		return fmt.Errorf("%w: %w", ErrFlowsCut, err)
	}
	// No application is left to hear of a flow that fails now.
	if lost := r.failedBytes.Load() - failedBefore; lost > 0 && r.Supervisor != nil {
		return fmt.Errorf("%w: flows were reset or timed out, with %d bytes undelivered", ErrFlowsCut, lost)
	}
	r.Log.Info("stopped")
	return nil
}

// awaitOrphans goes on carrying the flows whose sockets the application has left behind
// with data in them. Given back to the kernel, they would have to start slowly, and the
// pod's network would be gone before they were done.
func (r *run) awaitOrphans(ctx context.Context) (err error) {
	pod, carried := r.Supervisor.Pod, map[socketEnds]bool{}
	for earlierAborts := pod.socketAborts(); ; {
		aborts := pod.socketAborts()
		for _, flow := range r.path.CarriedFlows() {
			carried[socketEnds{flow.Local, flow.Remote}] = true
		}
		var unsent int64
		for ends, queued := range pod.orphans() {
			if carried[ends] {
				unsent += queued
			}
		}
		// The two counts enclose both looks at the sockets.
		if gone := r.orphanedBytes.Swap(unsent) - unsent; gone > 0 && pod.socketAborts() > earlierAborts {
			err = errors.Join(err, fmt.Errorf("the kernel gave up on a closed socket, with %d bytes undelivered", gone))
		}
		earlierAborts = aborts
		switch {
		case unsent == 0:
			return err
		case ctx.Err() != nil:
			return errors.Join(err, fmt.Errorf("the application's closed sockets still held %d bytes", unsent))
		}
		select {
		case <-ctx.Done():
		case <-time.After(orphanPoll):
		}
	}
}

// watchDrain returns on a second signal. Until then it keeps saying what is
// undelivered, so that there is a trace if the process is killed.
func (r *run) watchDrain(ctx context.Context) {
	ticker := time.NewTicker(stallReports)
	defer ticker.Stop()
	for report := 0; ; report++ {
		select {
		case <-r.Stop:
			return
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		undelivered := r.orphanedBytes.Load()
		for _, flow := range r.path.CarriedFlows() {
			undelivered += int64(flow.Undelivered)
		}
		r.stalledBytes.Store(undelivered)
		if report%loggedReport == 0 {
			r.Log.Warn("still draining", zap.Int64("undelivered_bytes", undelivered))
		}
		if r.Supervisor != nil {
			r.Supervisor.Pod.leaveMessage(fmt.Sprintf("killed while draining, with %d bytes undelivered", undelivered), r.Log)
		}
	}
}
