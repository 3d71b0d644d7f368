package tun

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Queue is one of a device's queues. Read and Write never block, and must not be
// called concurrently.
type Queue struct {
	fd      int
	device  string
	vectors []unix.Iovec
	moved   int64
}

// Moved returns how many bytes have been read and written.
func (q *Queue) Moved() int64 { return q.moved }

// Read returns the size of the next frame, or zero if none is waiting.
func (q *Queue) Read(frame []byte) (int, error) {
	n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(q.fd), uintptr(unsafe.Pointer(&frame[0])), uintptr(len(frame)))
	switch errno {
	case 0:
		q.moved += int64(n)
		return min(int(n), len(frame)), nil
	case unix.EAGAIN, unix.EINTR:
		return 0, nil
	default:
		return 0, fmt.Errorf("read %s: %w", q.device, errno)
	}
}

// Write sends one frame, given in parts that are not empty. The kernel has run
// the device's tc program on it by the time that Write returns.
func (q *Queue) Write(parts [][]byte) error {
	q.vectors = q.vectors[:0]
	for _, part := range parts {
		vector := unix.Iovec{Base: &part[0]}
		vector.SetLen(len(part))
		q.vectors = append(q.vectors, vector)
	}
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(q.fd), uintptr(unsafe.Pointer(&q.vectors[0])), uintptr(len(q.vectors)))
	if errno != 0 {
		return fmt.Errorf("write %s: %w", q.device, errno)
	}
	q.moved += int64(n)
	return nil
}
