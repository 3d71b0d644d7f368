package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
)

// objectRepeats is how often each of the usual sizes is sent in a trial.
const objectRepeats = 3

// putObjects times objects on new connections, after one that fills the path has gone before.
func (r *rig) putObjects(ctx context.Context) error {
	c := r.Case
	store, err := r.far.OpenStore()
	if err != nil {
		return err
	}
	defer store.Close()
	if _, err := r.put(ctx, store, c.firstObject(), 1); err != nil {
		return err
	}
	if c.Later != (LaterPath{}) {
		r.lab.WAN.Change(func(l *link.Config) { l.Rate, l.Queue = c.Later.Rate, c.Later.Queue })
	}
	dropsBefore := r.lab.WAN.Counters(lab.Out).QueueDrops
	sizes, repeats := usualObjects, objectRepeats
	if c.Object > 0 {
		sizes, repeats = []sizedObject{{c.Object, objectTime}}, 1
	}
	for _, object := range sizes {
		times := make([]float64, repeats)
		for i := range times {
			if times[i], err = r.put(ctx, store, object.size, c.Flows); err != nil {
				return err
			}
		}
		r.metrics[object.metric] = spreadOf(times).Median
	}
	r.metrics[queueDrops] = float64(r.lab.WAN.Counters(lab.Out).QueueDrops - dropsBefore)
	return r.confirmObjectsWereSplit(ctx, 1+len(sizes)*repeats*c.Flows)
}

// put sends so many objects at once, and returns the milliseconds of the slowest.
func (r *rig) put(ctx context.Context, to lab.Store, size cc.Bytes, count int) (float64, error) {
	times, errs := make([]float64, count), make([]error, count)
	var running sync.WaitGroup
	for i := range count {
		running.Go(func() {
			took, err := r.near.Put(ctx, to, size, lab.Congestion(r.Sender.kernelAlgorithm()))
			times[i], errs[i] = milliseconds(took), err
		})
	}
	running.Wait()
	return slices.Max(times), errors.Join(errs...)
}

// confirmObjectsWereSplit keeps objects that went direct from passing as a proxy's.
func (r *rig) confirmObjectsWereSplit(ctx context.Context, objects int) error {
	for counter, p := range map[string]*lab.Proxy{"longhaul_sent_bytes_total": r.proxy, "longhaul_received_bytes_total": r.farProxy} {
		if p == nil {
			continue
		}
		opened, openedErr := p.Metric(ctx, "longhaul_flows_opened_total")
		moved, movedErr := p.Metric(ctx, counter)
		if err := errors.Join(openedErr, movedErr); err != nil {
			return err
		}
		if sent := r.lab.WAN.Counters(lab.Out).Bytes; opened < float64(objects) || moved < 0.75*float64(sent) {
			return fmt.Errorf("a proxy took %.0f of %d connections, and %.0f of %d bytes", opened, objects, moved, sent)
		}
	}
	return nil
}
