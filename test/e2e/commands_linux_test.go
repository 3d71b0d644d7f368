package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

func wantOutput(t *testing.T, cmd *exec.Cmd, patterns ...string) {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).Match(out) {
			t.Errorf("no %q in:\n%s", pattern, out)
		}
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	patterns := []string{`20 Mbit/s, 10ms round trip`, `kernel cubic.*send up to \d`}
	for _, sender := range []string{"direct cubic", "direct bbr, tuned", "longhaul auto", "auto at both ends"} {
		patterns = append(patterns, sender+` +[\d.]+ .bit/s +[\d.]+x +[\d.]+ .iB`, sender+` +(\d+ ms|over 1s)`)
	}
	wantOutput(t, exec.CommandContext(t.Context(), binary(t), "demo", "--rate", "20Mbit", "--rtt", "10ms", "--duration", "1s"), patterns...)
}

func TestDemoLeavesNothingAfterCtrlC(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	scratch := t.TempDir()
	cmd := exec.Command(binary(t), "demo", "--rate", "20Mbit", "--rtt", "10ms", "--duration", "2s")
	cmd.Dir, cmd.Env = scratch, append(os.Environ(), "TMPDIR="+scratch)
	before := w.footprint()
	demo, err := w.Near.Edge.Start(cmd)
	w.check(err)
	var child string
	w.eventually("the demo starts a proxy", func() bool {
		lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", demo.PID()))
		for _, list := range lists {
			pids, _ := os.ReadFile(list)
			child += strings.TrimSpace(string(pids))
		}
		return child != ""
	})

	w.check(demo.Signal(syscall.SIGINT))
	var exit *exec.ExitError
	if err := demo.Wait(w.within(patience)); !errors.As(err, &exit) || !strings.Contains(demo.Output(), "interrupted") {
		t.Errorf("ended with %v, and printed:\n%s", err, demo.Output())
	}
	if _, err := os.Stat("/proc/" + child); err == nil {
		t.Error("the proxy is still there")
	}
	files, err := os.ReadDir(scratch)
	w.check(err)
	w.want("the host", fmt.Sprint(w.footprint(), files), before+"[]")
}

func TestDemoNamesMissingPrivileges(t *testing.T) {
	t.Parallel()
	w := newWorld(t, layout{}, lab.Config{})
	demo, err := w.Near.Edge.StartConfined(exec.Command(binary(t), "demo"), unix.CAP_NET_ADMIN)
	w.check(err)
	err = demo.Wait(w.within(patience))
	if out := demo.Output(); err == nil || !strings.Contains(out, "CAP_SYS_ADMIN") || strings.Contains(out, "CAP_NET_ADMIN") {
		t.Errorf("ended with %v, and printed:\n%s", err, out)
	}
}

func TestShortSoak(t *testing.T) {
	t.Parallel()
	wantOutput(t, exec.CommandContext(t.Context(), binary(t), "soak", "--duration", "5s", "--flows", "4"),
		`[1-9]\d* complete`, `[1-9]\d* faults`, `Passed`)
}
