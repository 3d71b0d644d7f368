package proxy

import (
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

const (
	defaultMemoryLimit cc.Bytes = 512 << 20
	leastMemoryLimit   cc.Bytes = 64 << 20
	// The executable is resident memory that the Go runtime does not count. It is
	// leastCode from the Makefile, and up to mostCode in a build without its tags.
	leastCode, mostCode cc.Bytes = 32 << 20, 40 << 20
	// baseHeap is what the runtime needs with no flows.
	baseHeap cc.Bytes = 8 << 20
)

// memoryPlan divides the process's limit.
type memoryPlan struct{ limit, code, buffers cc.Bytes }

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
	code := min(max(executableSize(), leastCode), mostCode)
	// The last fifth is the collector's room to work.
	return memoryPlan{limit: limit, code: code, buffers: (limit - code - baseHeap) / 5 * 4}, nil
}

// executableSize returns how much of the program's file is mapped, or zero if that is not known.
func executableSize() (size cc.Bytes) {
	program, err := os.Executable()
	if err != nil {
		return 0
	}
	mappings, _ := os.ReadFile("/proc/self/maps")
	for line := range strings.Lines(string(mappings)) {
		var from, to uint64
		if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err == nil && strings.HasSuffix(line, " "+program+"\n") {
			size += cc.Bytes(to - from)
		}
	}
	return size
}
