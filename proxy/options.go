// Package proxy runs longhaul's data path inside a Go program: it captures the
// connections that a policy covers, splits them, and sends them over the WAN
// with the policy's congestion control. It works on Linux 5.10 and later, with
// CAP_NET_ADMIN and CAP_BPF.
package proxy

import (
	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
)

// Options configure a proxy. The zero value is usable.
type Options struct {
	// Interfaces are the WAN interfaces; none means those of the default routes.
	Interfaces []string
	// StateDir is an existing directory for the record of flows, from which the
	// next start takes them up again, or resets those that lost bytes in a crash.
	// Empty keeps no record.
	StateDir string
	// MemoryLimit bounds the whole process: it sizes the buffers, and tunes the
	// Go collector unless GOMEMLIMIT or GOGC is set. Zero means the cgroup's
	// limit, or else 512 MiB.
	MemoryLimit cc.Bytes
	// MaxFlows is how many connections are carried at once; zero means 65536.
	// Past either limit new connections go direct.
	MaxFlows int
	// Loops is how many goroutines carry traffic, each for its share of the flows, up
	// to 64. Zero means one for each core that the process may use, but no more than
	// one for each 64 MiB of MemoryLimit. GOMAXPROCS is raised to leave one over.
	Loops int
	// Split is when to split the connections of routes that do not say. Empty means config.SplitAuto.
	Split config.Split
	// Attach is "tcx", "cls_bpf", or "auto" or empty for tcx if the kernel has it.
	Attach string
	// Logger may be nil.
	Logger *zap.Logger
	// OnClose is told of each flow's end, with nil after a clean close or if it goes
	// on in the kernel. A connection that stays there throughout is no flow. Calls
	// come from one goroutine, and are skipped while it is far behind.
	OnClose func(Flow, error)
}
