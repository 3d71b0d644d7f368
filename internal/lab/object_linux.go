package lab

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Store is a service that takes objects, one to a connection, and checks every byte.
// An object follows its size. The answer is a newline, after what went wrong if anything did.
type Store struct{ Listener }

// OpenStore serves on the host's IPv4 address until Close.
func (h *Host) OpenStore() (Store, error) {
	l, err := h.Listen(IPv4)
	if err != nil {
		return Store{}, err
	}
	go func() {
		for c, err := l.AcceptTCP(); err == nil; c, err = l.AcceptTCP() {
			go takeObject(c)
		}
	}()
	return Store{l}, nil
}

func takeObject(c *net.TCPConn) {
	defer c.Close()
	var size, n int64
	err := binary.Read(c, binary.BigEndian, &size)
	if err == nil {
		n, err = io.CopyBuffer(NewStream(1), io.LimitReader(c, size), make([]byte, streamChunk))
	}
	if err == nil && n < size {
		err = io.ErrUnexpectedEOF
	}
	answer := "\n"
	if err != nil {
		answer = err.Error() + answer
	}
	_, _ = io.WriteString(c, answer) // without it, Put fails
}

// Put sends size bytes to a store on a new connection. It returns the time from the
// connect until the store's word that all have arrived.
func (h *Host) Put(ctx context.Context, to Store, size cc.Bytes, options ...SocketOption) (time.Duration, error) {
	start := time.Now()
	c, err := h.Dial(ctx, to.AddrPort(), options...)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { Abort(c) })()
	w := bufio.NewWriterSize(c, streamChunk) // so that the size takes no segment of its own
	sendErr := errors.Join(binary.Write(w, binary.BigEndian, int64(size)), NewStream(1).Send(w, size), w.Flush())
	answer, err := bufio.NewReader(c).ReadString('\n')
	if len(answer) > 1 {
		err = fmt.Errorf("the store says: %s", answer)
	}
	if err := errors.Join(sendErr, err); err != nil {
		return 0, errors.Join(context.Cause(ctx), err)
	}
	return time.Since(start), nil
}
