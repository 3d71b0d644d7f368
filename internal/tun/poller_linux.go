package tun

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Forever is the timeout that never expires.
const Forever time.Duration = -1

// briefWait is the longest wait that the Go scheduler is not told of. Telling it
// wakes its monitor thread, which costs more than the wait; not telling it keeps
// a processor from other goroutines, though its preemption signal ends the wait.
const briefWait = 2 * time.Millisecond

// Ready says which of a poller's two devices to read.
type Ready [2]bool

// Poller waits for two devices. It uses ppoll rather than the runtime's poller,
// whose timers are good only to a millisecond, a whole pacing quantum.
type Poller struct {
	fds   [3]unix.PollFd // the devices, and then event
	event int
}

// NewPoller returns a poller of the devices, in that order.
func NewPoller(devices [2]*Device) (*Poller, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	p := &Poller{event: event}
	for i, fd := range [...]int{devices[0].fd, devices[1].fd, event} {
		p.fds[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	return p, nil
}

// Wait returns when a device has a frame or a fault, at the timeout, on
// Interrupt, or for no reason.
func (p *Poller) Wait(timeout time.Duration) (Ready, error) {
	brief := briefWait
	if timeout != Forever {
		brief = min(timeout, brief)
	}
	limit := unix.NsecToTimespec(int64(brief))
	n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&p.fds)), uintptr(len(p.fds)), uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	var err error
	switch {
	case errno != 0:
		err = errno
	case n > 0 || timeout == brief:
	case timeout == Forever:
		_, err = unix.Ppoll(p.fds[:], nil, nil)
	default:
		limit = unix.NsecToTimespec(int64(timeout - brief))
		_, err = unix.Ppoll(p.fds[:], &limit, nil)
	}
	if err != nil && !errors.Is(err, unix.EINTR) {
		return Ready{}, fmt.Errorf("ppoll: %w", err)
	}
	if p.fds[2].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(p.event, count[:]) // it only resets the counter
	}
	return Ready{p.fds[0].Revents != 0, p.fds[1].Revents != 0}, nil
}

// Interrupt ends the current Wait, or the next. It may be called concurrently.
func (p *Poller) Interrupt() {
	_, _ = unix.Write(p.event, binary.NativeEndian.AppendUint64(nil, 1)) // it fails only if one is pending
}

// Close frees the poller.
func (p *Poller) Close() error { return unix.Close(p.event) }

// Pause sleeps for at most d, which must be brief.
func Pause(d time.Duration) {
	if d > 0 {
		length := unix.NsecToTimespec(int64(min(d, briefWait)))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&length)), 0, 0)
	}
}
