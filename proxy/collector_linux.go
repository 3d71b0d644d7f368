package proxy

import (
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// The heap is large when flows hold more than largeHeap, and small again
	// below half of that.
	largeHeap cc.Bytes = 8 << 20
	// A large heap is mostly buffers, which cost nothing to scan and must not be
	// allowed to double. A small one, held as tightly, would be collected after
	// every few hundred connections.
	largeHeapPercent, smallHeapPercent = 40, 200

	// Memory goes back to the system reclaimDelay after the use of it has fallen
	// by reclaimWorth and by three quarters.
	reclaimWorth cc.Bytes = 8 << 20
	reclaimDelay          = 2 * time.Second
)

// collector suits Go's garbage collector to the memory that flows hold, and
// returns idle buffers to the system: an idle process makes no garbage, so the
// runtime would not get to them for minutes. GOGC and GOMEMLIMIT override it.
type collector struct {
	percent      int
	fixedPercent bool
	peak         cc.Bytes
	reclaim      *time.Timer
}

func newCollector(memory memoryPlan) *collector {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(memory.limit - mappedCode))
	}
	// Its first run returns the garbage of starting up.
	reclaim := time.AfterFunc(reclaimDelay, func() {
		runtime.GC() // a sync.Pool lets go only at the second collection
		debug.FreeOSMemory()
	})
	c := &collector{fixedPercent: os.Getenv("GOGC") != "", reclaim: reclaim}
	c.setPercent(smallHeapPercent)
	return c
}

func (c *collector) observe(used cc.Bytes) {
	switch {
	case used > largeHeap:
		c.setPercent(largeHeapPercent)
	case used < largeHeap/2:
		c.setPercent(smallHeapPercent)
	}
	switch {
	case used > c.peak:
		// Steady traffic swings too, and would only have to fault its pages in again.
		if c.peak = used; used > reclaimWorth {
			c.reclaim.Stop()
		}
	case c.peak-used > reclaimWorth && used < c.peak/4:
		c.peak = used
		c.reclaim.Reset(reclaimDelay)
	}
}

func (c *collector) setPercent(percent int) {
	if percent != c.percent && !c.fixedPercent {
		c.percent = percent
		debug.SetGCPercent(percent)
	}
}
