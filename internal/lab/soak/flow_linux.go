package soak

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// stallLimit is far longer than any fault, and than the back-off that follows one.
const stallLimit = 3 * time.Minute

// flow is the plan for one connection. Its arrays are indexed by end: the
// client is 0 and the server 1.
type flow struct {
	hosts  [2]*lab.Host
	family lab.Family
	// streams are what each end sends.
	streams [2]stream
	// resetter is the end that follows its stream with a reset, or nobody.
	resetter int
}

const nobody = -1

// stream is one direction of a flow.
type stream struct {
	seed        uint64
	size, write cc.Bytes
	// The writer and the reader each rest once, half way.
	writerRest, readerRest time.Duration
}

func randomFlow(r *rand.Rand, l *lab.Lab) flow {
	f := flow{family: lab.Families[r.IntN(2)], resetter: nobody}
	near := r.IntN(2)
	f.hosts[near], f.hosts[1-near] = []*lab.Host{l.Near.Edge, l.Near.Host()}[r.IntN(2)], l.Far.Host()
	rest := func() time.Duration {
		if r.IntN(10) > 0 {
			return 0
		}
		return millis(r, 10, 5000)
	}
	for end := range f.streams {
		size := cc.Bytes(logUniform(r, 1, 64<<20)) - 1
		const mostWrites = 2000
		write := max(cc.Bytes(logUniform(r, 1, 1<<20)), size/mostWrites)
		f.streams[end] = stream{seed: r.Uint64(), size: size, write: write, writerRest: rest(), readerRest: rest()}
	}
	if r.IntN(10) == 0 {
		f.resetter = r.IntN(2)
	}
	return f
}

func (f flow) String() string {
	return fmt.Sprintf("%v from %s to %s, with %d bytes there and %d back",
		f.family, f.hosts[0].Name, f.hosts[1].Name, f.streams[0].size, f.streams[1].size)
}

// observed is what each end's application saw.
type observed struct {
	connectErr error
	received   [2]cc.Bytes
	// readErr is io.EOF for a clean end.
	readErr, writeErr [2]error
}

func (f flow) run(ctx context.Context) (seen observed) {
	connectCtx, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	client, server, err := f.hosts[0].Connect(connectCtx, f.hosts[1], f.family)
	if err != nil {
		return observed{connectErr: err}
	}
	defer client.Close()
	defer server.Close()
	defer context.AfterFunc(ctx, func() { lab.Abort(client); lab.Abort(server) })()

	conns := [2]*net.TCPConn{client, server}
	var running sync.WaitGroup
	for from, s := range f.streams {
		to := 1 - from
		if f.resetter == to {
			continue // a reset is told to one call only, which must be the read
		}
		if f.resetter == from {
			// Should the reset be lost, the reader's probes draw another.
			seen.connectErr = conns[to].SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: 2 * time.Second, Interval: 2 * time.Second, Count: 60})
		}
		running.Go(func() { seen.writeErr[from] = s.send(ctx, conns[from], f.resetter == from) })
		running.Go(func() {
			if seen.received[to], seen.readErr[to] = s.receive(ctx, conns[to]); errors.Is(seen.readErr[to], lab.ErrCorrupt) {
				lab.Abort(conns[to]) // or the writer would wait in vain
			}
		})
	}
	running.Wait()
	return seen
}

func (s stream) send(ctx context.Context, c *net.TCPConn, reset bool) error {
	for bytes := lab.NewStream(s.seed); bytes.Offset() < s.size; {
		if bytes.Offset() >= s.size/2 && s.writerRest > 0 {
			sleep(ctx, s.writerRest)
			s.writerRest = 0
		}
		_ = c.SetWriteDeadline(time.Now().Add(stallLimit)) // if the socket is closed, Send says so
		if err := bytes.Send(c, min(s.write, s.size-bytes.Offset())); err != nil {
			return err
		}
	}
	if reset {
		lab.Abort(c)
		return nil
	}
	return c.CloseWrite()
}

func (s stream) receive(ctx context.Context, c *net.TCPConn) (cc.Bytes, error) {
	bytes, buf := lab.NewStream(s.seed), make([]byte, min(s.size+1, 128<<10))
	for {
		if bytes.Offset() >= s.size/2 && s.readerRest > 0 {
			sleep(ctx, s.readerRest)
			s.readerRest = 0
		}
		_ = c.SetReadDeadline(time.Now().Add(stallLimit)) // if the socket is closed, Read says so
		n, readErr := c.Read(buf)
		if _, err := bytes.Write(buf[:n]); err != nil {
			return bytes.Offset(), err
		}
		if readErr != nil {
			return bytes.Offset(), readErr
		}
	}
}

// ending is an acceptable way for a flow to end.
type ending int

const (
	complete ending = iota
	resetOnPurpose
	cutByKill
	endingKinds
)

// judge says how the flow ended, or what is wrong with that. A kill of the
// proxy excuses an error, but never wrong bytes or a false end of stream.
func (f flow) judge(seen observed, killed bool) (ending, error) {
	failure := errors.Join(seen.connectErr, seen.writeErr[0], seen.writeErr[1])
	for to, err := range seen.readErr {
		from, got := 1-to, seen.received[to]
		switch size := f.streams[from].size; {
		case errors.Is(err, lab.ErrCorrupt):
			return 0, err
		case got > size:
			return 0, fmt.Errorf("%d bytes arrived of %d sent", got, size)
		case errors.Is(err, io.EOF):
			// A read also ends this way once a write has taken the socket's error.
			if (got < size || f.resetter == from) && seen.writeErr[to] == nil {
				return 0, fmt.Errorf("a stream that was cut short ended cleanly, after %d of %d bytes", got, size)
			}
		case f.resetter == from && errors.Is(err, syscall.ECONNRESET):
		case err != nil:
			failure = errors.Join(failure, fmt.Errorf("after %d of %d bytes: %w", got, size, err))
		}
	}
	switch {
	case failure != nil && killed:
		return cutByKill, nil
	case f.resetter != nobody:
		return resetOnPurpose, failure
	}
	return complete, failure
}
