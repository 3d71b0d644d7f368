//go:build cluster && linux

package cluster

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

const mebibyte cc.Bytes = 1 << 20

// bulk is the size of an upload that the proxy takes early on.
var bulk = 16 * mebibyte

func init() { flag.Var((*units.SizeFlag)(&bulk), "bulk", "the `size` of each upload") }

// sink is a server at the far site. It tells a workload what to send, and checks every byte.
type sink struct {
	t        *testing.T
	listener lab.Listener
	conn     net.Conn
	stream   *lab.Stream
}

// sinks counts them, so that none gets the port of one that was cut off.
var sinks atomic.Int32

func newSink(t *testing.T) *sink {
	t.Helper()
	listener, err := node.Far.Host().ListenAt(netip.AddrPortFrom(netip.MustParseAddr(farAddress), uint16(5000+sinks.Add(1))))
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return &sink{t: t, listener: listener, stream: lab.NewStream(0)}
}

func (s *sink) address() string { return s.listener.Addr().String() }

func (s *sink) accept() {
	s.t.Helper()
	check(s.t, s.listener.SetDeadline(time.Now().Add(patience)))
	conn, err := s.listener.Accept()
	check(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	check(s.t, conn.SetDeadline(time.Now().Add(2*patience)))
	s.conn = conn
}

// connectFrom has a pod that is running connect.
func connectFrom(t *testing.T, p pod) *sink {
	t.Helper()
	s := newSink(t)
	go func() { _, _ = node.run(context.Background(), p.command("exec")+"-c app -- /workload "+s.address()) }() // The sink sees how it went.
	s.accept()
	return s
}

// order asks for so many bytes. A zero tells the workload to close and exit.
func (s *sink) order(sizes ...cc.Bytes) error {
	var lines []byte
	for _, size := range sizes {
		lines = fmt.Appendln(lines, int64(size))
	}
	_, err := s.conn.Write(lines)
	return err
}

func (s *sink) read(size cc.Bytes) error {
	_, err := io.CopyN(s.stream, s.conn, int64(size))
	return err
}

func (s *sink) take(size cc.Bytes) error {
	if err := s.order(size); err != nil {
		return err
	}
	return s.read(size)
}

// expectEnd keeps our own end open, as a peer that is slow to close does.
func (s *sink) expectEnd() {
	s.t.Helper()
	if n, err := s.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		s.t.Fatalf("after %d bytes came %d more and %v, want the end of the stream", s.stream.Offset(), n, err)
	}
}

func (s *sink) finish() {
	s.t.Helper()
	check(s.t, s.order(0))
	s.expectEnd()
}

// takeThrough takes an upload, and checks that a pod's proxy carried most of it.
func (s *sink) takeThrough(proxy pod) {
	s.t.Helper()
	const sent = "longhaul_sent_bytes_total"
	before, began := proxy.metric(s.t, sent), time.Now()
	check(s.t, s.take(bulk))
	s.t.Logf("%s in %.1f s", units.FormatSize(bulk), time.Since(began).Seconds())
	check(s.t, retry(func() error {
		if carried := proxy.metric(s.t, sent) - before; carried < float64(bulk/2) {
			return fmt.Errorf("%s carried %.0f of %d bytes", proxy.name, carried, bulk)
		}
		return nil
	}))
}

// upload is a whole connection from a pod, carried by a proxy.
func upload(t *testing.T, from, proxy pod) {
	t.Helper()
	s := connectFrom(t, from)
	s.takeThrough(proxy)
	s.finish()
}

// cutOff drops all that comes for the sink, until restore.
func (s *sink) cutOff() (restore func() error) {
	s.t.Helper()
	nft := func(rules string) error {
		_, err := node.Far.Host().Run(context.Background(), "nft", fmt.Sprintf(rules, s.listener.AddrPort().Port()))
		return err
	}
	check(s.t, nft("table ip outage%d { chain in { type filter hook input priority 0; tcp dport %[1]d drop; }; }"))
	return func() error { return nft("delete table ip outage%d") }
}

// keepBusy takes data without a pause, until stop.
func (s *sink) keepBusy() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	done := make(chan error, 1)
	go func() {
		const piece = 2 * mebibyte
		err := s.order(piece) // one ahead, so that data is always on its way
		for err == nil && ctx.Err() == nil {
			err = s.take(piece)
		}
		if err == nil {
			err = s.read(piece)
		}
		done <- err
	}()
	return func() {
		s.t.Helper()
		cancel()
		check(s.t, <-done)
	}
}
