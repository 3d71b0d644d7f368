package proxy

import (
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/host/capture"
)

// memoryPerLoop is too little to keep one loop busy on a long path, so more loops
// than that would only add to the idle memory.
const memoryPerLoop cc.Bytes = 64 << 20

// planLoops returns how many loops to run. Zero asks for one on each core that the
// process may use.
func planLoops(asked int, memory memoryPlan) (int, error) {
	switch {
	case asked < 0 || asked > capture.MaxQueues:
		return 0, fmt.Errorf("%w: the number of loops must be between 1 and %d", fs.ErrInvalid, capture.MaxQueues)
	case asked > 0:
		return asked, nil
	}
	return defaultLoops(os.DirFS("/"), runtime.NumCPU(), memory.limit), nil
}

func defaultLoops(root fs.FS, cores int, memory cc.Bytes) int {
	quota := math.Ceil(cgroupCPULimit(root))
	return int(min(quota, float64(min(cores, int(memory/memoryPerLoop), capture.MaxQueues))))
}

// spareProcessor leaves the rest of the program a processor. A loop keeps its own
// even while it waits, so the others could otherwise wait 10 ms to run.
func spareProcessor(loops int) {
	if runtime.GOMAXPROCS(0) <= loops {
		runtime.GOMAXPROCS(loops + 1)
	}
}
