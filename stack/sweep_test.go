package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// copies returns how often the end has been sent each of the first n bytes.
func (e *end) copies(n int) []int {
	copies := make([]int, n)
	for _, p := range e.take() {
		start, _ := e.offsets(p)
		for i := range p.Payload {
			copies[start+i]++
		}
	}
	return copies
}

// payload returns how many bytes the end has been sent, and in how many packets.
func (e *end) payload() (bytes, packets int) {
	sent := e.take()
	for _, p := range sent {
		bytes += len(p.Payload)
	}
	return bytes, len(sent)
}

func TestSweepsRepeatEverMoreSeldom(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.peer.take()
	for _, want := range []struct {
		within      time.Duration
		least, most int
	}{{30 * time.Second, 3, 6}, {5 * time.Minute, 3, 5}, {9 * time.Minute, 1, 2}} {
		r.wait(want.within)
		for i, n := range r.peer.copies(at)[2*1448:] {
			if n < want.least || n > want.most {
				t.Fatalf("byte %d of %d was sent %d times in a further %v of silence", 2*1448+i, at, n, want.within)
			}
		}
	}
}

func TestSweepKeepsTheSegmentSize(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.wait(time.Minute)
	for _, p := range r.peer.take() {
		if start, _ := r.peer.offsets(p); start > 0 && start+len(p.Payload) < at && len(p.Payload)%1448 != 0 {
			t.Fatalf("%d bytes were sent from %d", len(p.Payload), start)
		}
	}
}

func TestEndThatAnswersIsNotSweptAgain(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.wait(time.Minute)
	r.peer.ack(0)
	r.peer.take()
	r.wait(5 * time.Minute)
	if n := r.peer.copies(at)[at/2]; n > 0 {
		t.Errorf("the middle of the data was sent %d more times", n)
	}
}

func TestWithoutTimestampsNoDataFollowsAPossibleWrap(t *testing.T) {
	const wrapTime = 511 * 100 * time.Millisecond // for windows of 8 MiB
	for _, answering := range []Side{LAN, WAN} {
		r := newRig(t)
		r.app.options.Timestamped, r.peer.options.Timestamped = false, false
		at := r.connect().app.fill(0, 1460)
		r.wait(wrapTime + time.Second)
		if bytes, _ := r.peer.payload(); bytes < 2*at {
			t.Fatalf("only %d bytes were sent while that was safe, with %d held", bytes, at)
		}
		r.wait(5 * time.Minute)
		if bytes, probes := r.peer.payload(); bytes > 0 || probes < 4 {
			t.Fatalf("%d bytes were sent in %d packets after it", bytes, probes)
		}
		if answering == LAN {
			r.app.send(r.app.segment(wire.ACK, at, 0, nil))
		} else {
			r.peer.ack(0)
		}
		r.wait(time.Second)
		if bytes, _ := r.peer.payload(); bytes == 0 {
			t.Errorf("no data followed an answer on the %v side", answering)
		}
	}
}
