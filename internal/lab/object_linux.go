package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Put sends size bytes to server on a new connection, and has each checked there. It
// returns the time from the connect until the server's word that all have arrived.
func (h *Host) Put(ctx context.Context, server *Host, size cc.Bytes, options ...SocketOption) (time.Duration, error) {
	l, err := server.Listen(IPv4, options...)
	if err != nil {
		return 0, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	context.AfterFunc(ctx, func() { _ = l.Close() })
	go func() {
		if err := takeObject(ctx, l, size); err != nil {
			fail(fmt.Errorf("receive an object: %w", err))
		}
	}()

	start := time.Now()
	c, err := h.Dial(ctx, l.AddrPort(), options...)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { Abort(c) })()
	if err = NewStream(1).Send(c, size); err == nil {
		_, err = io.ReadFull(c, make([]byte, 1))
	}
	if err != nil {
		return 0, errors.Join(context.Cause(ctx), err)
	}
	return time.Since(start), nil
}

func takeObject(ctx context.Context, l Listener, size cc.Bytes) error {
	c, err := l.AcceptTCP()
	if err != nil {
		return err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { Abort(c) })()
	n, err := io.CopyBuffer(NewStream(1), io.LimitReader(c, int64(size)), make([]byte, streamChunk))
	if err == nil && n < int64(size) {
		err = io.ErrUnexpectedEOF
	}
	if err == nil {
		_, err = c.Write([]byte{0})
	}
	return err
}
