package tun

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/sync"
)

// Forever is the timeout that never expires.
const Forever time.Duration = -1

const (
	// For alertSpan after a frame, the Go scheduler is not told of waits. Telling it
	// wakes its monitor thread, which costs more than a small packet does.
	alertSpan = 250 * time.Millisecond
	// The scheduler preempts a goroutine that keeps its processor for 10 ms, which takes
	// a signal and wakes two more threads. So such a wait lasts at most longestUntoldWait,
	// and we yield after it. Unlike runtime.Gosched, gVisor's Goyield wakes nobody.
	longestUntoldWait = 9 * time.Millisecond
)

// Ready says which of a poller's two queues to read.
type Ready [2]bool

// Poller waits for two queues. It uses ppoll rather than the runtime's poller,
// whose timers are good only to a millisecond, a whole pacing quantum.
type Poller struct {
	fds       [3]unix.PollFd // the queues, and then event
	event     int
	lastFrame time.Time
}

// NewPoller returns a poller of the queues, in that order.
func NewPoller(queues [2]*Queue) (*Poller, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	p := &Poller{event: event}
	for i, fd := range [...]int{queues[0].fd, queues[1].fd, event} {
		p.fds[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	return p, nil
}

// Wait returns when a queue has a frame or a fault, at the timeout, on
// Interrupt, or for no reason.
func (p *Poller) Wait(timeout time.Duration) (Ready, error) {
	err := p.poll(timeout)
	if err != nil && !errors.Is(err, unix.EINTR) {
		return Ready{}, fmt.Errorf("ppoll: %w", err)
	}
	if p.fds[2].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(p.event, count[:]) // it only resets the counter
	}
	ready := Ready{p.fds[0].Revents != 0, p.fds[1].Revents != 0}
	if ready != (Ready{}) {
		p.lastFrame = time.Now()
	}
	return ready, nil
}

func (p *Poller) poll(timeout time.Duration) error {
	if alert := alertSpan - time.Since(p.lastFrame); alert > 0 {
		defer sync.Goyield()
		if alert = min(alert, longestUntoldWait); timeout != Forever {
			alert = min(alert, timeout)
		}
		limit := unix.NsecToTimespec(int64(alert))
		if _, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&p.fds)), uintptr(len(p.fds)), uintptr(unsafe.Pointer(&limit)), 0, 0, 0); errno != 0 {
			return errno
		}
		return nil
	}
	var limit *unix.Timespec
	if timeout != Forever {
		limit = new(unix.NsecToTimespec(int64(timeout)))
	}
	_, err := unix.Ppoll(p.fds[:], limit, nil)
	return err
}

// Interrupt ends the current Wait, or the next. It may be called concurrently.
func (p *Poller) Interrupt() {
	_, _ = unix.Write(p.event, binary.NativeEndian.AppendUint64(nil, 1)) // it fails only if one is pending
}

// Close frees the poller.
func (p *Poller) Close() error { return unix.Close(p.event) }

// Pause sleeps for at most d, and only briefly, since the Go scheduler is not told.
func Pause(d time.Duration) {
	defer sync.Goyield()
	if d > 0 {
		length := unix.NsecToTimespec(int64(min(d, longestUntoldWait)))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&length)), 0, 0)
	}
}
