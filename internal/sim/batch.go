package sim

import (
	"context"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"
)

// RunAll runs scenarios on all cores, and returns their results in order.
func RunAll(ctx context.Context, scenarios []Scenario, progress Progress) ([]*Result, error) {
	results := make([]*Result, len(scenarios))
	var (
		mu    sync.Mutex // guards total, and orders the calls of progress
		total float64
	)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range scenarios {
		group.Go(func() (err error) {
			var before float64
			results[i], err = Run(ctx, s, func(done float64) {
				mu.Lock()
				defer mu.Unlock()
				total, before = total+done-before, done
				if progress != nil {
					progress(total / float64(len(scenarios)))
				}
			})
			return err
		})
	}
	return results, group.Wait()
}
