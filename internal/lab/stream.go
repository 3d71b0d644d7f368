package lab

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"

	"github.com/longhaul-proxy/longhaul/cc"
)

// A stream repeats one random block, so making it costs nothing and checking it
// costs a comparison. The block's length is prime: no slip by whole segments,
// buffers or sequence-number wraps lands on the same bytes.
const (
	streamPeriod = 262147
	streamChunk  = 256 << 10
)

// streamBlock holds two periods, so that any chunk is one slice of it.
var streamBlock = sync.OnceValue(func() []byte {
	block := make([]byte, streamPeriod)
	_, _ = rand.NewChaCha8([32]byte{}).Read(block) // never fails
	return bytes.Repeat(block, 2)
})

// ErrCorrupt means that a stream's bytes are not those that were sent.
var ErrCorrupt = errors.New("corrupt stream")

// Stream is an endless run of test bytes. A sender takes them from one Stream,
// and a receiver writes them to another with the same seed, which checks them.
type Stream struct {
	start  uint64
	offset cc.Bytes
}

// NewStream returns a stream at its first byte.
func NewStream(seed uint64) *Stream {
	return &Stream{start: rand.New(rand.NewPCG(seed, 0)).Uint64N(streamPeriod)}
}

// Offset returns how many bytes have been sent or checked.
func (s *Stream) Offset() cc.Bytes { return s.offset }

func (s *Stream) peek(n cc.Bytes) []byte {
	return streamBlock()[(s.start+uint64(s.offset))%streamPeriod:][:min(n, streamChunk)]
}

// Send writes the next n bytes to w.
func (s *Stream) Send(w io.Writer, n cc.Bytes) error {
	for end := s.offset + n; s.offset < end; {
		sent, err := w.Write(s.peek(end - s.offset))
		if s.offset += cc.Bytes(sent); err != nil {
			return err
		}
	}
	return nil
}

// Write checks that b is what comes next.
func (s *Stream) Write(b []byte) (n int, err error) {
	for n < len(b) {
		want := s.peek(cc.Bytes(len(b) - n))
		if got := b[n:][:len(want)]; !bytes.Equal(got, want) {
			i := 0
			for got[i] == want[i] {
				i++
			}
			return n, fmt.Errorf("%w: byte %d is %#02x, not %#02x", ErrCorrupt, s.offset+cc.Bytes(i), got[i], want[i])
		}
		n += len(want)
		s.offset += cc.Bytes(len(want))
	}
	return n, nil
}
