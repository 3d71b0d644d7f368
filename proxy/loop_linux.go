package proxy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/relay"
	"github.com/longhaul-proxy/longhaul/internal/tun"
)

// framesPerTurn bounds the reads from one device before flows are served.
const framesPerTurn = 32

// loop is the data path: one goroutine reads both devices and runs every timer,
// so a packet crosses the proxy without a hand-over between threads.
func (p *Proxy) loop() {
	var readable [2]bool
	reclaimer := newReclaimer()
	defer reclaimer.timer.Stop()
	for {
		p.mu.Lock()
		if p.stopped {
			p.mu.Unlock()
			return
		}
		// The WAN side goes first: its ACKs time the path, and free the window.
		err := errors.Join(p.read(relay.WAN, p.capture.WAN, readable), p.read(relay.LAN, p.capture.LAN, readable))
		timeout := forever
		if deadline, ok := p.engine.Serve(); ok {
			timeout = max(0, deadline.Sub(clock()))
		}
		reclaimer.observe(p.engine.Memory())
		p.mu.Unlock()
		if err == nil {
			readable, err = p.poller.wait(timeout)
		}
		if err != nil {
			p.failed <- err
			return
		}
	}
}

func (p *Proxy) read(side relay.Side, device *tun.Device, readable [2]bool) error {
	if !readable[side] {
		return nil
	}
	buffer := p.engine.Buffer()
	for range framesPerTurn {
		n, err := device.Read(buffer)
		if n == 0 {
			return err
		}
		p.engine.Receive(side, buffer[:n])
	}
	return nil
}

const forever time.Duration = -1

// poller waits for the two devices. It uses ppoll rather than the runtime's
// poller, whose timers are good only to a millisecond, a whole pacing quantum.
type poller struct {
	// fds holds the devices by relay.Side, and then the interrupt's eventfd.
	fds   [3]unix.PollFd
	event int
}

func newPoller(lan, wan int) (*poller, error) {
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	p := &poller{event: event}
	for i, fd := range [...]int{relay.LAN: lan, relay.WAN: wan, 2: event} {
		p.fds[i] = unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
	}
	return p, nil
}

// wait reports, by side, which devices to read. A fault counts, so that the read names it.
func (p *poller) wait(timeout time.Duration) (readable [2]bool, err error) {
	var limit *unix.Timespec
	if timeout != forever {
		spec := unix.NsecToTimespec(int64(timeout))
		limit = &spec
	}
	if _, err := unix.Ppoll(p.fds[:], limit, nil); err != nil && !errors.Is(err, unix.EINTR) {
		return readable, fmt.Errorf("ppoll: %w", err)
	}
	if p.fds[2].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(p.event, count[:]) // it only resets the counter
	}
	return [2]bool{p.fds[0].Revents != 0, p.fds[1].Revents != 0}, nil
}

// interrupt ends the current wait, or the next.
func (p *poller) interrupt() {
	_, _ = unix.Write(p.event, binary.NativeEndian.AppendUint64(nil, 1)) // it fails only if one is pending
}

func (p *poller) close() error { return unix.Close(p.event) }
