package proxy

import (
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// The heap is large from when flows hold more than largeHeap until it is reclaimed.
	largeHeap cc.Bytes = 8 << 20
	// A large heap is mostly buffers, which cost nothing to scan and must not be
	// allowed to double. A small one, held as tightly, would be collected after
	// every few hundred connections.
	largeHeapPercent, smallHeapPercent = 40, 200
	// Memory goes back to the system reclaimDelay after the use of it has fallen
	// by largeHeap and by three quarters.
	reclaimDelay = 2 * time.Second
)

// collector suits Go's garbage collector to the memory that flows hold, and
// returns idle buffers to the system: an idle process makes no garbage, so the
// runtime would not get to them for minutes. GOGC and GOMEMLIMIT override it.
type collector struct {
	mu    sync.Mutex // guards peak
	peak  cc.Bytes
	timer *time.Timer
	large atomic.Bool
}

func newCollector(memory memoryPlan) *collector {
	if os.Getenv("GOMEMLIMIT") == "" {
		// The runtime overshoots its limit when CPU is short, so leave it room.
		debug.SetMemoryLimit(int64((memory.limit - memory.code) / 16 * 15))
	}
	setCollectorPercent(smallHeapPercent)
	c := new(collector)
	c.timer = time.AfterFunc(reclaimDelay, c.reclaim) // the garbage of starting up
	return c
}

func (c *collector) observe(used cc.Bytes) {
	if used > largeHeap && !c.large.Swap(true) {
		setCollectorPercent(largeHeapPercent)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case used > c.peak:
		// Steady traffic swings too, and would only have to fault its pages in again.
		if c.peak = used; used > largeHeap {
			c.timer.Stop()
		}
	case c.peak-used > largeHeap && used < c.peak/4:
		c.peak = used
		c.timer.Reset(reclaimDelay)
	}
}

func (c *collector) stop() { c.timer.Stop() }

func (c *collector) reclaim() {
	runtime.GC() // a sync.Pool lets go only at the second collection
	debug.FreeOSMemory()
	setCollectorPercent(smallHeapPercent)
	c.large.Store(false)
}

func setCollectorPercent(percent int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}
