package stack

import (
	"bytes"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// fill writes size bytes at a time from offset at until the window shuts, and
// returns how far it got.
func (e *end) fill(at, size int) int {
	window := size
	for range 5000 {
		e.write(at, min(size, window))
		e.wait(slowAckDelay)
		got := e.take()
		_, at = e.offsets(got[len(got)-1])
		if window = int(got[len(got)-1].Window) << e.flow().agreement.terms(e.id(), e.side).rcvWindShift; window == 0 {
			return at
		}
	}
	e.Fatal("the window never shuts")
	return 0
}

func (e *end) stopReading() {
	e.window = 0
	e.ack(0)
}

func TestWindowShutsOnTinyWrites(t *testing.T) {
	r := newRig(t).connect()
	r.app.stopReading()
	if got := r.peer.fill(0, 100); cc.Bytes(got) > minCapacity {
		t.Errorf("took %d bytes for an application that reads none", got)
	}
}

func TestWindowReopensUnasked(t *testing.T) {
	r := newRig(t).connect()
	r.app.stopReading()
	at := r.peer.fill(0, 30000)
	r.peer.send(r.peer.segment(wire.ACK, at-1, 0, nil))
	r.app.expect(wire.ACK, -1, 0, 0)
	r.app.ack(0)
	if p := r.peer.expect(wire.ACK, 0, at, 0); p.Window != 0 {
		t.Fatalf("a probe found window %d", p.Window)
	}
	r.app.window = 0xffff
	for acked := 0; len(r.written[WAN]) == 0; {
		if acked == at {
			t.Fatal("all was read, and the peer was never told")
		}
		r.app.ack(acked)
		for _, p := range r.app.take() {
			start, _ := r.app.offsets(p)
			acked = max(acked, start+len(p.Payload))
		}
	}
	if p := r.peer.expect(wire.ACK, 0, at, 0); p.Window == 0 {
		t.Error("the update does not open the window")
	}
}

func TestCapacityFollowsDemand(t *testing.T) {
	d := demand{rtt: 100 * time.Millisecond}
	now, sent := cc.Time(1), 0
	run := func(perRTT int) {
		for range 1000 {
			now, sent = now.Add(10*time.Millisecond), sent+perRTT/10
			d.observe(now, sender.Seq(sent))
		}
	}
	run(10_000_000)
	d.observe(now.Add(time.Hour), sender.Seq(sent))
	if got := d.capacity(); got < 35_000_000 || got > 40_000_000 {
		t.Errorf("capacity %d after a pause, want still four round trips", got)
	}
	now = now.Add(time.Hour)
	if run(10_000); d.capacity() != minCapacity {
		t.Errorf("capacity %d for a trickle", d.capacity())
	}
}

func TestStalledFlowsStayWithinTheBudget(t *testing.T) {
	r := newRig(t)
	r.budget.limit = 4 << 20
	var last Status
	var short bool
	for port := uint16(1); r.Declined()[declinedMemoryLimit] == 0; port++ {
		r.usePort(port)
		if r.connect(); r.flow() != nil {
			r.app.stopReading()
			r.peer.fill(0, 8000)
			last, short = r.flow().Status(), r.flow().phase.(*connection).legs[WAN].window.shortage.active
		}
		if r.Memory() > r.budget.limit {
			t.Fatalf("%d flows use %d bytes of %d", port, r.Memory(), r.budget.limit)
		}
	}
	if held := last.Undelivered[LAN]; !short || held == 0 || held >= minCapacity {
		t.Errorf("the last flow admitted holds %d bytes; short of memory: %t", held, short)
	}
}

func TestSliversBehindAHoleAreBounded(t *testing.T) {
	r := newRig(t).connect()
	for at := 1; at < 60000; at += 2 {
		r.peer.write(at, 1)
		r.peer.take()
	}
	if r.Memory() > 1<<20 {
		t.Errorf("%d bytes held for a window of %d", r.Memory(), minCapacity)
	}
}

func TestFlowOverhead(t *testing.T) {
	const flows = 2000
	r := newRig(t)
	before := heapInUse()
	for port := range uint16(flows) {
		r.usePort(1 + port)
		r.connect().app.write(0, 10)
		r.peer.send(r.peer.segment(wire.ACK, 0, 10, stream(0, 10)))
		r.app.send(r.app.segment(wire.ACK, 10, 10, nil))
	}
	if got := (heapInUse() - before) / flows; got > flowOverhead || got < flowOverhead/2 {
		t.Errorf("an idle flow takes %d bytes, and is charged %d", got, flowOverhead)
	}
}

func TestQueueAgainstASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var b budget
	q := byteQueue{budget: &b}
	for range 3000 {
		switch n := random.IntN(3 * blockSize); random.IntN(3) {
		case 0:
			q.discard(q.start + cc.Bytes(n*random.IntN(4)))
		default:
			_, _ = q.Write(stream(int(q.end), n))
		}
		from := q.start + cc.Bytes(random.IntN(int(q.len())+1))
		size := cc.Bytes(random.IntN(int(min(q.end-from, 70000)) + 1))
		if got := bytes.Join(q.appendSlices(nil, from, size), nil); !bytes.Equal(got, stream(int(from), int(size))) {
			t.Fatalf("%d bytes from %d are wrong", size, from)
		}
		if b.used < q.len() || b.used >= q.len()+2*blockSize || q.len() == 0 && b.used != 0 {
			t.Fatalf("%d bytes are charged as %d", q.len(), b.used)
		}
	}
}

func TestWindowReopensWhenOtherFlowsFreeMemory(t *testing.T) {
	for _, flags := range []wire.Flags{wire.ACK, finAck} {
		r := newRig(t).connect()
		others := r.budget.limit - r.budget.used
		r.budget.used += others
		r.app.send(r.app.segment(flags, 0, 0, stream(0, 10)))
		if p := r.app.expect(wire.ACK, 0, 0, 0); p.Window != 0 {
			t.Fatalf("window %d with no memory", p.Window)
		}
		r.wait(time.Minute)
		r.budget.used -= others
		r.wait(time.Second)
		if p := r.app.expect(wire.ACK, 0, 0, 0); p.Window == 0 {
			t.Error("the window stays shut")
		}
	}
}
