package proxy

import (
	"testing"
	"testing/fstest"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestLoopsFollowTheCPULimit(t *testing.T) {
	const self, ample = "proc/self/cgroup", 1 << 40
	v2 := func(limit string) map[string]string {
		return map[string]string{self: "0::/\n", "sys/fs/cgroup/cpu.max": limit}
	}
	v1 := func(quota string) map[string]string {
		return map[string]string{
			self: "6:cpuset:/\n5:cpu,cpuacct:/pods/x\n", "sys/fs/cgroup/cpu/cpu.cfs_quota_us": quota, "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
		}
	}
	for name, c := range map[string]struct {
		files       map[string]string
		cores, want int
		memory      cc.Bytes
	}{
		"no cgroups":       {nil, 12, 12, ample},
		"v2 unlimited":     {v2("max 100000\n"), 12, 12, ample},
		"a tenth of a CPU": {v2("10000 100000\n"), 12, 1, ample},
		"two and a half":   {v2("125000 50000\n"), 12, 3, ample},
		"fewer cores":      {v2("800000 100000\n"), 2, 2, ample},
		"v2 ancestor": {map[string]string{
			self: "0::/a/b\n", "sys/fs/cgroup/a/b/cpu.max": "max 100000\n", "sys/fs/cgroup/a/cpu.max": "400000 100000\n",
		}, 12, 4, ample},
		"v1":             {v1("200000\n"), 12, 2, ample},
		"v1 unlimited":   {v1("-1\n"), 12, 12, ample},
		"default memory": {nil, 96, 8, defaultMemoryLimit},
		"least memory":   {nil, 96, 1, leastMemoryLimit},
		"many cores":     {nil, 256, 64, ample},
	} {
		root := fstest.MapFS{}
		for path, text := range c.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := defaultLoops(root, c.cores, c.memory); got != c.want {
			t.Errorf("%s: %d loops, want %d", name, got, c.want)
		}
	}
}
