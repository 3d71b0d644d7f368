package proxy

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestCgroupMemoryLimit(t *testing.T) {
	const self = "proc/self/cgroup"
	for name, c := range map[string]struct {
		files map[string]string
		want  cc.Bytes
	}{
		"no cgroups":   {},
		"v2 container": {map[string]string{self: "0::/\n", "sys/fs/cgroup/memory.max": "268435456\n"}, 256 << 20},
		"v2 unlimited": {map[string]string{self: "0::/a\n", "sys/fs/cgroup/a/memory.max": "max\n"}, 0},
		"v2 ancestor": {map[string]string{
			self: "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "2000\n", "sys/fs/cgroup/a/memory.max": "1000\n",
		}, 1000},
		"v1 container": {map[string]string{self: "5:cpu:/x\n4:memory:/pods/x\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "4096\n"}, 4096},
		"v1 unlimited": {map[string]string{self: "4:memory:/\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n"}, 0},
	} {
		root := fstest.MapFS{}
		for path, text := range c.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got, ok := cgroupMemoryLimit(root); ok != (c.want != 0) || ok && got != c.want {
			t.Errorf("%s: got %d, %t; want %d", name, got, ok, c.want)
		}
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for want, o := range map[string]Options{"the least is 64": {MemoryLimit: 1 << 20}, "flow limit": {MaxFlows: -1}, "between 1 and 64": {Loops: 65}} {
		o.Interfaces = []string{"no-such-link"}
		if _, err := Start(o); !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want it to say %q", err, want)
		}
	}
}

func TestExecutableSize(t *testing.T) {
	file, err := os.Stat("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	if got, whole := executableSize(), cc.Bytes(file.Size()); got < whole/3 || got > whole+64<<10 {
		t.Errorf("%d bytes of a file of %d are mapped", got, whole)
	}
}
