package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Transfer is one bulk transfer between ordinary kernel sockets, with every
// byte checked on arrival. It must not be copied or run twice.
type Transfer struct {
	From, To *Host
	Family   Family
	// ReceiverDials makes it a download.
	ReceiverDials bool
	// Options apply to both sockets.
	Options []SocketOption
	// Size, if set, is how much to send. All of it must arrive, and then the
	// end of the stream.
	Size cc.Bytes
	// Duration is how long to run instead. Both sockets are then reset, so that
	// a slow path need not drain them.
	Duration time.Duration

	received atomic.Int64
}

// Result is what a transfer delivered, from the end of the handshake.
type Result struct {
	Bytes   cc.Bytes
	Elapsed time.Duration
}

// Rate returns the goodput.
func (r Result) Rate() cc.Rate { return cc.RateOf(r.Bytes, r.Elapsed) }

// Received returns the bytes checked so far. It may be called during Run.
func (t *Transfer) Received() cc.Bytes { return cc.Bytes(t.received.Load()) }

// Run connects and transfers.
func (t *Transfer) Run(ctx context.Context) (Result, error) {
	if (t.Size > 0) == (t.Duration > 0) {
		return Result{}, errors.New("a transfer needs either a size or a duration")
	}
	var (
		sender, receiver *net.TCPConn
		err              error
	)
	if t.ReceiverDials {
		receiver, sender, err = t.To.Connect(ctx, t.From, t.Family, t.Options...)
	} else {
		sender, receiver, err = t.From.Connect(ctx, t.To, t.Family, t.Options...)
	}
	if err != nil {
		return Result{}, err
	}
	return t.Over(ctx, sender, receiver)
}

// Over transfers on a connection that is already open, and closes both its ends.
func (t *Transfer) Over(ctx context.Context, sender, receiver *net.TCPConn) (Result, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	abort := func() { Abort(sender); Abort(receiver) }
	defer context.AfterFunc(ctx, abort)()

	seed, start := uint64(AddrPort(sender.LocalAddr()).Port()), time.Now()
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() {
		if err := t.send(sender, NewStream(seed)); err != nil {
			fail(fmt.Errorf("send: %w", err))
		}
	})
	if err := t.receive(receiver, NewStream(seed), start); err != nil {
		fail(fmt.Errorf("receive, after %d bytes: %w", t.Received(), err))
	}
	result, err := Result{Bytes: t.Received(), Elapsed: time.Since(start)}, context.Cause(ctx)
	if err != nil || t.Size == 0 {
		abort()
		return result, err
	}
	sending.Wait()
	return result, errors.Join(sender.Close(), receiver.Close())
}

func (t *Transfer) send(c *net.TCPConn, s *Stream) error {
	if t.Size == 0 {
		return s.Send(c, math.MaxInt64)
	}
	if err := s.Send(c, t.Size); err != nil {
		return err
	}
	return c.CloseWrite()
}

func (t *Transfer) receive(c *net.TCPConn, s *Stream, start time.Time) error {
	if t.Duration > 0 {
		if err := c.SetReadDeadline(start.Add(t.Duration)); err != nil {
			return err
		}
	}
	for buf := make([]byte, streamChunk); ; {
		n, err := c.Read(buf)
		if _, err := s.Write(buf[:n]); err != nil {
			return err
		}
		t.received.Store(int64(s.Offset()))
		switch {
		case err == nil:
		case errors.Is(err, io.EOF) && t.Size > 0 && s.Offset() == t.Size:
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded) && t.Duration > 0:
			return nil
		default:
			return err
		}
	}
}
