package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Process is a program running on a Host. It is killed when the lab closes or
// this process dies.
type Process struct {
	cmd    *exec.Cmd
	output tail
	done   chan struct{}
	err    error // set before done is closed
}

// Start runs cmd on the host. Output that cmd does not direct elsewhere goes
// to the process's Output.
func (h *Host) Start(cmd *exec.Cmd) (*Process, error) {
	return h.start(cmd, func() error { return nil })
}

// StartConfined is Start with no capabilities but those listed, as in a container.
func (h *Host) StartConfined(cmd *exec.Cmd, capabilities ...uintptr) (*Process, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{AmbientCaps: capabilities}
	return h.start(cmd, func() error { return boundCapabilities(capabilities) })
}

// Run runs a program on the host to its end, and returns its output.
func (h *Host) Run(ctx context.Context, name string, args ...string) (string, error) {
	p, err := h.Start(exec.CommandContext(ctx, name, args...))
	if err != nil {
		return "", err
	}
	<-p.done
	if p.err != nil {
		return p.Output(), fmt.Errorf("%s on %s: %w\n%s", name, h.Name, p.err, p.Output())
	}
	return p.Output(), nil
}

func (h *Host) start(cmd *exec.Cmd, prepareThread func() error) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.SysProcAttr.Setpgid = true // a terminal's Ctrl-C is for the parent to handle
	cmd.WaitDelay = time.Second    // for grandchildren that hold the output open

	started := make(chan error)
	go func() {
		// The death signal follows the thread that forked, so it stays until the
		// child is gone. It is never unlocked, and takes its settings with it.
		runtime.LockOSThread()
		err := prepareThread()
		if err == nil {
			err = h.Do(cmd.Start)
		}
		if started <- err; err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s on %s: %w", cmd.Path, h.Name, err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.processes = append(slices.DeleteFunc(h.processes, (*Process).Exited), p)
	return p, nil
}

// boundCapabilities limits what the calling thread's children can hold.
func boundCapabilities(keep []uintptr) error {
	for c := uintptr(0); ; c++ {
		if slices.Contains(keep, c) {
			continue
		}
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, c, 0, 0, 0); errors.Is(err, unix.EINVAL) {
			return nil // past the kernel's last
		} else if err != nil {
			return fmt.Errorf("drop capability %d: %w", c, err)
		}
	}
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(s syscall.Signal) error { return p.cmd.Process.Signal(s) }

// Kill ends the process with SIGKILL and waits for it.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails if it has already ended
	<-p.done
}

// Stop sends SIGTERM and waits.
func (p *Process) Stop(ctx context.Context) error {
	_ = p.Signal(syscall.SIGTERM) // if it has already ended, Wait says how
	return p.Wait(ctx)
}

// Wait returns how the process ended, or ctx's error.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Output returns the last megabyte or so that the process has printed.
func (p *Process) Output() string { return p.output.String() }

// Usage is what a process has consumed.
type Usage struct {
	CPU                    time.Duration // user and system, in steps of 10 ms
	Resident, PeakResident cc.Bytes
}

// Usage measures the running process.
func (p *Process) Usage() (Usage, error) {
	stat, statErr := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.PID()))
	status, statusErr := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	err := errors.Join(statErr, statusErr)
	if err != nil {
		return Usage{}, err
	}
	// number reads the nth word after the last mark in text; see proc(5).
	number := func(text []byte, mark string, n int) int64 {
		at := strings.LastIndex(string(text), mark)
		if at < 0 {
			err = fmt.Errorf("process %d has ended", p.PID())
			return 0
		}
		value, parseErr := strconv.ParseInt(strings.Fields(string(text[at:]))[n], 10, 64)
		err = errors.Join(err, parseErr)
		return value
	}
	const userTicks, systemTicks, tick = 12, 13, 10 * time.Millisecond
	u := Usage{
		CPU:          time.Duration(number(stat, ")", userTicks)+number(stat, ")", systemTicks)) * tick,
		Resident:     cc.Bytes(number(status, "VmRSS:", 1)) << 10,
		PeakResident: cc.Bytes(number(status, "VmHWM:", 1)) << 10,
	}
	return u, err
}

// tail keeps the end of what is written to it.
type tail struct {
	mu    sync.Mutex
	bytes []byte
}

func (t *tail) Write(b []byte) (int, error) {
	const keep = 1 << 20
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes = append(t.bytes, b...); len(t.bytes) > 2*keep {
		t.bytes = slices.Clone(t.bytes[len(t.bytes)-keep:])
	}
	return len(b), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return string(t.bytes)
}
