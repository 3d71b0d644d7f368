package proxy

import (
	"io/fs"
	"iter"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/longhaul-proxy/longhaul/cc"
)

// cgroup is the directory of a control group.
type cgroup struct {
	root     fs.FS
	dir      string
	version1 bool
}

// cgroups yields this process's cgroup and its ancestors, under version 2 or under
// a controller of version 1.
func cgroups(root fs.FS, controller string) iter.Seq[cgroup] {
	return func(yield func(cgroup) bool) {
		memberships, _ := fs.ReadFile(root, "proc/self/cgroup")
		for line := range strings.Lines(string(memberships)) {
			fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
			if len(fields) != 3 {
				continue
			}
			mount, version1 := "sys/fs/cgroup", slices.Contains(strings.Split(fields[1], ","), controller)
			if version1 {
				mount = path.Join(mount, controller)
			} else if fields[1] != "" {
				continue
			}
			for dir, more := path.Join("/", fields[2]), true; more; dir, more = path.Dir(dir), dir != "/" {
				if !yield(cgroup{root, path.Join(mount, dir), version1}) {
					return
				}
			}
		}
	}
}

// number returns a field of one of the group's files, or zero if that is no number.
func (c cgroup) number(file string, field int) int64 {
	text, _ := fs.ReadFile(c.root, path.Join(c.dir, file))
	if fields := strings.Fields(string(text)); field < len(fields) {
		n, _ := strconv.ParseInt(fields[field], 10, 64)
		return n
	}
	return 0
}

// cgroupMemoryLimit returns the least limit on the process's memory.
func cgroupMemoryLimit(root fs.FS) (limit cc.Bytes, ok bool) {
	// Version 1 spells "no limit" as a number near 2^63.
	const unlimited = 1 << 60
	limit = unlimited
	for c := range cgroups(root, "memory") {
		file := "memory.max"
		if c.version1 {
			file = "memory.limit_in_bytes"
		}
		if n := c.number(file, 0); n > 0 {
			limit = min(limit, cc.Bytes(n))
		}
	}
	return limit, limit < unlimited
}

// cgroupCPULimit returns the least limit on the process's cores, which may be infinite.
func cgroupCPULimit(root fs.FS) float64 {
	cores := math.Inf(1)
	for c := range cgroups(root, "cpu") {
		quota, period := c.number("cpu.max", 0), c.number("cpu.max", 1)
		if c.version1 {
			quota, period = c.number("cpu.cfs_quota_us", 0), c.number("cpu.cfs_period_us", 0)
		}
		if quota > 0 && period > 0 {
			cores = min(cores, float64(quota)/float64(period))
		}
	}
	return cores
}
