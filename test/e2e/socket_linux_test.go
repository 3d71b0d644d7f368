package e2e

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// socket is one end of a connection. None of its waits is endless.
type socket struct {
	*net.TCPConn
	w *world
}

func (s socket) local() netip.AddrPort  { return lab.AddrPort(s.LocalAddr()) }
func (s socket) remote() netip.AddrPort { return lab.AddrPort(s.RemoteAddr()) }

func (s socket) allow(d time.Duration) { _ = s.SetDeadline(time.Now().Add(d)) }

func (s socket) set(options ...lab.SocketOption) {
	s.w.Helper()
	raw, err := s.SyscallConn()
	s.w.check(err)
	s.w.check(lab.Control(raw, options...))
}

func (s socket) info() (info *unix.TCPInfo) {
	s.set(func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	return info
}

func (s socket) say(text string) {
	s.w.Helper()
	s.allow(patience)
	_, err := io.WriteString(s, text)
	s.w.check(err)
}

// hear reads as many bytes as text has, and says how that went.
func (s socket) hear(text string) string {
	s.allow(patience)
	got := make([]byte, len(text))
	if _, err := io.ReadFull(s, got); err != nil {
		return outcome(err)
	}
	if string(got) != text {
		return fmt.Sprintf("%q for %q", got, text)
	}
	return "ok"
}

// rest reads to the end, and returns what came and how the stream ended.
func (s socket) rest() string {
	s.allow(patience)
	got, err := io.ReadAll(s)
	if err == nil {
		err = io.EOF
	}
	if len(got) == 0 {
		return outcome(err)
	}
	return fmt.Sprintf("%s then %s", got, outcome(err))
}

// drain checks the test stream to its end, and returns its length and how it ended.
func (s socket) drain() (cc.Bytes, string) {
	s.allow(2 * patience)
	stream := lab.NewStream(0)
	_, err := io.Copy(stream, s)
	if err == nil {
		err = io.EOF
	}
	return stream.Offset(), outcome(err)
}

// fill writes the test stream until the connection takes no more for a second,
// and returns it.
func (s socket) fill() *lab.Stream {
	s.w.Helper()
	for stream := lab.NewStream(0); ; {
		before := stream.Offset()
		s.allow(time.Second)
		if err := stream.Send(s, 256*MiB); !errors.Is(err, os.ErrDeadlineExceeded) {
			s.w.Fatalf("no back-pressure after %d bytes: %v", stream.Offset(), err)
		}
		if stream.Offset() == before {
			return stream
		}
	}
}

// writeUntilError keeps writing, and names the error that stops it.
func (s socket) writeUntilError() string {
	s.allow(patience)
	for {
		if _, err := s.Write([]byte{0}); err != nil {
			return outcome(err)
		}
		time.Sleep(20 * ms)
	}
}

// flood writes the test stream in the background, until the socket fails.
func (s socket) flood() {
	_ = s.SetDeadline(time.Time{})
	go func() { _ = lab.NewStream(0).Send(s, math.MaxInt64) }()
}

func (s socket) abort() { lab.Abort(s.TCPConn) }

// vanish forgets the connection without a word, as a reboot does.
func (s socket) vanish() { s.w.check(forget(s.TCPConn)) }

func forget(c *net.TCPConn) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return errors.Join(lab.Control(raw, tcpOption(unix.TCP_REPAIR, 1), disconnect), c.Close())
}

// disconnect ends a socket's connection at once. Close may not, since a child that another
// test is starting holds a copy of each socket for a moment.
func disconnect(fd int) error {
	nowhere := unix.RawSockaddr{Family: unix.AF_UNSPEC}
	if _, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&nowhere)), unsafe.Sizeof(nowhere)); errno != 0 {
		return errno
	}
	return nil
}

// chat sends a few bytes each way, and says how that went.
func chat(a, b socket) string {
	a.w.Helper()
	a.say("ping")
	if result := b.hear("ping"); result != "ok" {
		return result
	}
	b.say("pong")
	return a.hear("pong")
}

// exchange sends n checked bytes each way at once, and says how that went.
func exchange(a, b socket, n cc.Bytes) string {
	a.allow(2 * patience)
	b.allow(2 * patience)
	done := make(chan error, 4)
	for seed, ends := range [][2]socket{{a, b}, {b, a}} {
		go func() { done <- lab.NewStream(uint64(seed)).Send(ends[0], n) }()
		go func() {
			_, err := io.CopyN(lab.NewStream(uint64(seed)), ends[1], int64(n))
			done <- err
		}()
	}
	for range cap(done) {
		if err := <-done; err != nil {
			return outcome(err)
		}
	}
	return "ok"
}

// transfer sends checked bytes one way, and leaves the connection open.
func (w *world) transfer(from, to socket, size cc.Bytes) {
	w.Helper()
	from.allow(2 * patience)
	to.allow(2 * patience)
	go func() { _ = lab.NewStream(0).Send(from, size) }() // the reader reports a failure
	_, err := io.CopyN(lab.NewStream(0), to, int64(size))
	w.check(err)
}

func tcpOption(name, value int) lab.SocketOption { return lab.IntOption(unix.IPPROTO_TCP, name, value) }

func socketOption(name, value int) lab.SocketOption {
	return lab.IntOption(unix.SOL_SOCKET, name, value)
}

// ipOption sets whichever of two options suits the world's family.
func (w *world) ipOption(v4, v6, value int) lab.SocketOption {
	if w.family == lab.IPv4 {
		return lab.IntOption(unix.IPPROTO_IP, v4, value)
	}
	return lab.IntOption(unix.IPPROTO_IPV6, v6, value)
}

func bindTo(at netip.AddrPort) lab.SocketOption {
	return func(fd int) error {
		var address unix.Sockaddr = &unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())}
		if at.Addr().Is4() {
			address = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
		}
		return errors.Join(socketOption(unix.SO_REUSEADDR, 1)(fd), unix.Bind(fd, address))
	}
}

// keepalive probes every second, and gives up after three go unanswered.
var keepalive = []lab.SocketOption{
	tcpOption(unix.TCP_KEEPIDLE, 1), tcpOption(unix.TCP_KEEPINTVL, 1), tcpOption(unix.TCP_KEEPCNT, 3),
	socketOption(unix.SO_KEEPALIVE, 1),
}

// smallBuffers make a reader that stalls felt after little data.
var smallBuffers = []lab.SocketOption{socketOption(unix.SO_RCVBUF, 64<<10), socketOption(unix.SO_SNDBUF, 64<<10)}
