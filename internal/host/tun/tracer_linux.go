package tun

import (
	"errors"
	"slices"
	"sync"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// maxLanes is within the kernel's 256 queues for a device.
	maxLanes = 250
	// laneBuffer is less than any packet counts for, so a lane is writable only when it is empty.
	laneBuffer = 64
)

// Tracer is a device that tells when a frame has left the host. The kernel charges a
// frame to the queue that wrote it until a network card has sent it, or another host
// has taken it. So each frame that is traced gets a queue of its own: a lane.
// Its methods are safe for concurrent use.
type Tracer struct {
	*Device

	mu   sync.Mutex
	free []*Lane
	// growing is set while a lane is being added, and for good once that has failed.
	growing bool
	grown   sync.WaitGroup
}

// Lane is a queue that holds one frame at a time.
type Lane struct {
	*Queue
	tracer *Tracer
}

// OpenTracer makes a device with few lanes. It adds more when they are all in use.
func OpenTracer(name string) (*Tracer, error) {
	d, err := Open(name, 2)
	if err != nil {
		return nil, err
	}
	t := &Tracer{Device: d}
	// Nothing is read from it, so a lane needs no room for that.
	if err := errors.Join(netlink.LinkSetTxQLen(d.link, 1), t.sizeLanes()); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	for _, q := range d.Queues {
		t.free = append(t.free, &Lane{q, t})
	}
	return t, nil
}

func (t *Tracer) sizeLanes() error {
	return unix.IoctlSetPointerInt(t.Queues[0].fd, unix.TUNSETSNDBUF, laneBuffer)
}

// Trace sends a frame, and returns the lane that holds it. If that is nil, nothing was sent.
func (t *Tracer) Trace(parts [][]byte) *Lane {
	lane := t.take()
	if lane == nil {
		return nil
	}
	if lane.Write(parts) != nil { // it may have been released with its frame still waiting
		t.mu.Lock()
		defer t.mu.Unlock()
		t.free = slices.Insert(t.free, 0, lane)
		return nil
	}
	return lane
}

func (t *Tracer) take() (lane *Lane) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if last := len(t.free) - 1; last >= 0 {
		lane, t.free = t.free[last], t.free[:last]
	}
	if len(t.free) == 0 && !t.growing && len(t.Queues) < maxLanes {
		t.growing = true
		t.grown.Go(t.grow) // it may wait for the kernel's lock on all interfaces
	}
	return lane
}

// grow adds a lane. If it cannot, the flows take turns with those that there are.
func (t *Tracer) grow() {
	request, err := unix.NewIfreq(t.link.Attrs().Name)
	if err != nil {
		return
	}
	// Under a name that is no longer the device's, the kernel would make another.
	if link, err := netlink.LinkByName(request.Name()); err != nil || link.Attrs().Index != t.Index() {
		return
	}
	fd, err := unix.Open(Path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	request.SetUint16(deviceFlags | unix.IFF_MULTI_QUEUE)
	if unix.IoctlIfreq(fd, unix.TUNSETIFF, request) != nil || t.sizeLanes() != nil {
		_ = unix.Close(fd)
		return
	}
	q := &Queue{fd: fd, device: request.Name()}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.Queues, t.free, t.growing = append(t.Queues, q), append(t.free, &Lane{q, t}), false
}

// Close removes the device. No lane may be in use.
func (t *Tracer) Close() error {
	t.grown.Wait()
	return t.Device.Close()
}

// Left reports whether the lane's frame has left the host, or been dropped.
func (l *Lane) Left() bool {
	fd := unix.PollFd{Fd: int32(l.fd), Events: unix.POLLOUT}
	var atOnce unix.Timespec
	_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fd)), 1, uintptr(unsafe.Pointer(&atOnce)), 0, 0, 0)
	return fd.Revents != 0 || errno != 0 && errno != unix.EINTR
}

// Release gives the lane back.
func (l *Lane) Release() {
	l.tracer.mu.Lock()
	defer l.tracer.mu.Unlock()
	l.tracer.free = append(l.tracer.free, l)
}
