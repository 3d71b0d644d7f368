package proxy

import (
	"fmt"
	"io/fs"
	"os"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

const (
	defaultMemoryLimit cc.Bytes = 512 << 20
	leastMemoryLimit   cc.Bytes = 64 << 20
	// mappedCode is resident memory that the Go runtime does not count, in a
	// build without tags. baseHeap is what the runtime needs with no flows.
	mappedCode, baseHeap cc.Bytes = 32 << 20, 8 << 20
)

// memoryPlan divides the process's limit.
type memoryPlan struct{ limit, buffers cc.Bytes }

// watched returns how many connections the kernel is to follow at most. Each takes
// about 300 bytes of its memory, which a cgroup counts: 7% of the limit in all.
func (m memoryPlan) watched() int { return int(min(m.limit/(4<<10), 1<<21)) }

func planMemory(limit cc.Bytes) (memoryPlan, error) {
	if limit == 0 {
		limit = defaultMemoryLimit
		if inherited, ok := cgroupMemoryLimit(os.DirFS("/")); ok {
			limit = inherited
		}
	}
	if limit < leastMemoryLimit {
		return memoryPlan{}, fmt.Errorf("%w: a memory limit of %s is too small: the least is %s", fs.ErrInvalid, units.FormatSize(limit), units.FormatSize(leastMemoryLimit))
	}
	// The last fifth is the collector's room to work.
	return memoryPlan{limit: limit, buffers: (limit - mappedCode - baseHeap) / 5 * 4}, nil
}
