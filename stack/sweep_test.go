package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/sender"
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

// answerUntilReset has the end answer probes from the given offsets, and reports whether
// it is reset within d.
func (e *end) answerUntilReset(d time.Duration, at, ack int) bool {
	for range d / time.Second {
		e.wait(time.Second)
		for _, p := range e.take() {
			if p.Has(wire.RST) {
				return true
			}
			if start, _ := e.offsets(p); start < ack {
				e.send(e.segment(wire.ACK, at, ack, nil))
			}
		}
	}
	return false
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

func TestPlainOutageIsSweptOnceInHalfAMinute(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.peer.take()
	for _, span := range []time.Duration{30 * time.Second, 30 * time.Second, time.Minute} {
		r.app.answerUntilReset(span, at, 0)
		if n := r.peer.copies(at)[at/2]; n != 1 {
			t.Fatalf("the middle of the data was sent %d times in a further %v", n, span)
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

func TestEndIsSweptOnlyWhileItDoesNotAnswer(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.wait(time.Minute)
	r.peer.take()
	for range 120 {
		r.peer.ack(0)
		r.wait(time.Second)
	}
	if n := r.peer.copies(at)[at/2]; n > 0 {
		t.Errorf("the middle of the data was sent %d times to an end that answers", n)
	}
	if r.wait(20 * time.Second); r.peer.copies(at)[at/2] == 0 {
		t.Error("it was not sent once the answers had stopped")
	}
}

func TestSweepEndsWithAFINThatItsWriterWillNotRepeat(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, stream(0, 7000)))
	for acked := 1; acked < 40; acked++ {
		r.wait(100 * time.Millisecond)
		r.peer.ack(acked)
	}
	if got := r.app.acknowledged(); got != 7001 {
		t.Fatalf("the application has an acknowledgment of %d", got)
	}
	r.wait(5 * time.Second)
	r.peer.take()
	if r.wait(time.Minute); !r.peer.got(wire.FIN) {
		t.Error("no sweep had the FIN")
	}
}

func TestFirstSweepIsWholeUnderAnyWindowScale(t *testing.T) {
	r := newRig(t)
	r.app.options.Timestamped, r.peer.options.Timestamped, r.peer.options.WindowScale = false, false, 14
	at := r.connect().app.fill(0, 1460)
	if r.wait(time.Minute); r.peer.copies(at)[at-1] == 0 {
		t.Errorf("the last of %d bytes was never sent", at)
	}
}

func TestEndsThatMayHaveGoneOnWithoutUsAreNotReset(t *testing.T) {
	endings := map[string]func(*rig){
		"a timeout": func(r *rig) { r.wait(20 * time.Minute) },
		"a stop":    func(r *rig) { r.wait(time.Minute); r.flow().Abort(sender.ErrTimeout) },
	}
	for name, finish := range endings {
		for _, from := range []Side{LAN, WAN} {
			r := newRig(t).connect()
			[...]*end{LAN: r.app, WAN: r.peer}[from].write(0, 7000)
			finish(r)
			if r.wantEnding(sender.ErrTimeout); r.app.got(wire.RST) || r.peer.got(wire.RST) {
				t.Errorf("%s reset a stream from the %v side", name, from)
			}
		}
	}
}

func TestPeerThatAnswersIsResetWhenTheApplicationIsDead(t *testing.T) {
	r := newRig(t).connect()
	r.peer.write(0, 7000)
	if !r.peer.answerUntilReset(20*time.Minute, 7000, 0) {
		t.Error("the peer was not reset")
	}
}

func TestWithoutTimestampsNoDataFollowsAPossibleWrap(t *testing.T) {
	const wrapTime = 511 * 100 * time.Millisecond // for windows of 8 MiB
	for _, answering := range []Side{LAN, WAN} {
		r := newRig(t)
		r.app.options.Timestamped, r.peer.options.Timestamped = false, false
		at := r.connect().app.fill(0, 1460)
		r.wait(wrapTime + 10*time.Second) // from the end of the first sweep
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

// A writer takes the wait for a sweep as a round trip, and may then sit out a timeout as long.
func TestSweepHurriesOnlyWhenNeitherEndAnswers(t *testing.T) {
	sweepTime := func(writerAnswers bool) (took time.Duration) {
		r := newRig(t).connect()
		at := r.app.fill(0, 1448)
		r.peer.take()
		began := false
		for range time.Minute / minSweepPause {
			r.wait(minSweepPause)
			if len(r.app.take()) > 0 && writerAnswers {
				r.app.send(r.app.segment(wire.ACK, at, 0, nil))
			}
			copies := r.peer.copies(at)
			if copies[at-1] > 0 && began {
				return took
			}
			if began = began || copies[2*1448] > 0; began {
				took += minSweepPause
			}
		}
		t.Fatalf("no sweep ended within a minute; the writer answered: %v", writerAnswers)
		return 0
	}
	if outage, detour := sweepTime(true), sweepTime(false); detour == 0 || detour > outage/6 {
		t.Errorf("a sweep took %v while the writer answered, and %v while it did not", outage, detour)
	}
}
