package stack

import (
	"runtime"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	wanRTT = 100 * time.Millisecond
	// What 100 Mbit/s and 1 Gbit/s come to in that.
	modestFlight, largeFlight = 1_250_000, 12_500_000
)

// download is a peer that fills its window once in each round trip, and an application
// that reads at once unless it is paused.
type download struct {
	*rig
	app, peer    *end
	sent, window int
	paused       bool
}

// startDownload returns nil if the engine declines the connection.
func (r *rig) startDownload(port uint16) *download {
	if r.usePort(port); r.connect().flow() == nil {
		return nil
	}
	return &download{rig: r, app: r.app, peer: r.peer, window: synWindow}
}

// mine takes the packets for one of the download's ends, and drops those of other flows.
func (d *download) mine(e *end) (packets []wire.Packet) {
	for _, p := range e.take() {
		if p.Dst == e.self && p.Src == e.other {
			packets = append(packets, p)
		}
	}
	return packets
}

func (d *download) read() {
	for !d.paused && len(d.written[LAN]) > 0 {
		got := 0
		for _, p := range d.mine(d.app) {
			start, _ := d.app.offsets(p)
			got = max(got, start+len(p.Payload))
		}
		if got > 0 {
			d.app.ack(got)
		}
	}
	for _, p := range d.mine(d.peer) {
		_, d.sent = d.peer.offsets(p)
		d.window = int(p.Window) << windowScale
	}
}

// run returns how much moved in the last of so many round trips.
func (d *download) run(rounds, flight int) (moved int) {
	for range rounds {
		d.read()
		from := d.sent
		for at, end := from, from+min(d.window, flight); at < end; at += 60_000 {
			d.peer.write(at, min(60_000, end-at))
			d.read()
		}
		moved = d.sent - from
		d.wait(wanRTT)
	}
	return moved
}

func (d *download) pause() {
	d.paused, d.app.window = true, 0
	d.app.ack(d.sent)
}

func budgetAt(mebibytes cc.Bytes) cc.Bytes { return (mebibytes - 40) << 20 / 5 * 4 }

func TestPausedReadersLeaveRoomForAMovingOne(t *testing.T) {
	r := newRig(t)
	r.budget.limit = budgetAt(128)
	moving := r.startDownload(65000)
	moving.run(10, modestFlight)
	for port := range uint16(20) {
		d := r.startDownload(1 + port)
		d.run(6, largeFlight/4)
		d.pause()
		d.run(6, largeFlight/4)
	}
	if got := moving.run(10, modestFlight); got != modestFlight || r.Memory() < r.budget.limit/2 {
		t.Errorf("beside %d MiB it moves %d bytes in a round trip, want %d", r.Memory()>>20, got, modestFlight)
	}
}

func TestIdleFlowsLeaveRoomForAMovingOne(t *testing.T) {
	r := newRig(t)
	r.budget.limit = budgetAt(64)
	moving := r.startDownload(65000)
	idle := uint16(0)
	for r.startDownload(1+idle) != nil {
		idle++
	}
	if got := moving.run(10, modestFlight); got != modestFlight || idle < 1000 {
		t.Errorf("beside %d idle flows it moves %d bytes in a round trip, want %d", idle, got, modestFlight)
	}
	r.usePort(idle / 2)
	if !r.flow().phase.(*connection).dozing {
		t.Fatal("an idle flow keeps its endpoints")
	}
	r.app.push(0, 10)
	r.peer.expect(wire.ACK, 0, 0, 10)
}

func TestDozingFlowOverhead(t *testing.T) {
	const flows = 2000
	r := newRig(t)
	r.budget.used += r.budget.limit / 2
	defer func() { r.budget.used -= r.budget.limit / 2 }()
	before := heapInUse()
	for port := range uint16(flows) {
		r.startDownload(1 + port)
	}
	r.wait(dozeAfter)
	if got, charged := (heapInUse()-before)/flows, flowOverhead-endpointsOverhead; got > charged || got < charged/2 {
		t.Errorf("a dozing flow takes %d bytes, and is charged %d", got, charged)
	}
}

func heapInUse() cc.Bytes {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return cc.Bytes(stats.HeapAlloc)
}

func TestStarvedFlowIsGivenBack(t *testing.T) {
	r := newRig(t)
	d := r.startDownload(1)
	d.run(10, modestFlight)
	others := r.budget.free() - 100<<10
	r.budget.used += others
	defer func() { r.budget.used -= others }()
	for range 30 {
		if r.flow() != nil {
			d.run(1, modestFlight)
		}
	}
	r.wantEnding(LeftMemory)

	// Its handshake was rewritten, so it is attended until there is room.
	r.Join(r.id(), LAN, Agreement{shownScale: windowScale}, r.policy)
	if r.flow() == nil {
		t.Fatalf("it is not attended: %v", r.Declined())
	}
	r.app.echoNewer()
	r.peer.echoNewer()
	d.window = modestFlight
	if d.run(3, modestFlight); r.splits != 1 {
		t.Error("it was split again")
	}
}

func TestScoreboardIsCharged(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 14_000)
	before := r.Memory()
	const holes = 500
	for at := 1; at < 2*holes; at += 2 {
		seg := r.peer.segment(wire.ACK, 0, 0, nil)
		first := origin(r.app.isn + 1).number(sender.Seq(at))
		seg.PrependSACK(wire.Block{Start: first, End: first + 1})
		r.peer.send(seg)
	}
	if grown := r.Memory() - before; grown < holes*128 {
		t.Errorf("%d holes are charged as %d bytes", holes, grown)
	}
}

func TestSlowReaderKeepsItsWriterGoing(t *testing.T) {
	r := newRig(t)
	d := r.startDownload(1)
	d.run(10, modestFlight)
	read := d.sent
	d.pause()
	d.run(10, modestFlight)
	const step = 50_000
	for range 20 {
		before := d.sent
		d.app.window = step >> 7
		d.app.ack(read)
		for len(r.written[LAN]) > 0 {
			for _, p := range d.mine(d.app) {
				start, _ := d.app.offsets(p)
				read = max(read, start+len(p.Payload))
			}
			d.app.window = 0
			d.app.ack(read)
		}
		if d.run(5, modestFlight); d.sent-before < step/4*3 || d.sent-before > step {
			t.Fatalf("the reader took %d bytes, and the writer could send %d", step, d.sent-before)
		}
	}
}

func TestFilledHoleIsMovedInSteps(t *testing.T) {
	r := newRig(t)
	d := r.startDownload(1)
	d.run(10, largeFlight)
	hole := d.sent
	for at := hole + 1448; at < hole+largeFlight; at += 62_500 {
		r.peer.write(at, 62_500)
	}
	end := hole + 1448 + largeFlight
	r.written = [2][]wire.Packet{}
	queue := &r.flow().phase.(*connection).legs[LAN].out.queue
	moved := func(step func()) {
		before := queue.end
		if step(); queue.end-before > netstack.ReadStep+burstsPerTurn*cc.MaxBurst {
			t.Fatalf("one step copied %d bytes", queue.end-before)
		}
	}
	receive := func(at int) {
		r.Receive(WAN, r.Buffer()[:copy(r.Buffer(), frameOf(r.peer.segment(wire.ACK, at, 0, stream(at, 1448))))])
	}
	moved(func() { receive(hole) })
	if got := r.peer.acknowledged(); got != end && got != hole {
		t.Errorf("%d of %d is acknowledged", got, end)
	}
	moved(func() { receive(end) })
	for queue.end < cc.Bytes(end+1448) {
		moved(func() { r.Serve() })
	}
	for got := hole; got < end+1448; r.app.ack(got) {
		packets := r.app.take()
		if len(packets) == 0 {
			t.Fatalf("it stalls at %d of %d", got, end)
		}
		for _, p := range packets {
			if start, _ := r.app.offsets(p); string(p.Payload) != string(stream(start, len(p.Payload))) {
				t.Fatalf("the bytes at %d are wrong", start)
			} else {
				got = max(got, start+len(p.Payload))
			}
		}
	}
}

func TestWindowOffersNothingThatWouldBeDropped(t *testing.T) {
	r := newRig(t)
	d := r.startDownload(1)
	d.run(10, modestFlight)
	read := d.sent
	d.pause()
	d.run(10, modestFlight)
	d.app.window = 100
	d.app.ack(read)
	others := r.budget.free() + minCapacity
	r.budget.used += others
	defer func() { r.budget.used -= others }()
	d.app.window = 0
	d.app.ack(read + 8*1448)
	if d.run(10, modestFlight); r.dropped[dropMemory] > 0 || d.window > 0 {
		t.Errorf("%d packets were dropped, and the window is %d", r.dropped[dropMemory], d.window)
	}
}

func TestDataOnItsWayMayUseHalfTheReserve(t *testing.T) {
	const at, size = 2 * int(minWindow), 1448 // the stream holds more than a ration
	r := newRig(t).connect()
	r.peer.write(0, at)
	r.wait(slowAckDelay)
	r.peer.take()

	others := r.budget.free()
	r.budget.used += others
	defer func() { r.budget.used -= others }()
	r.peer.write(at, size)
	r.wait(slowAckDelay)
	got := r.peer.take()
	last := got[len(got)-1]
	if _, ack := r.peer.offsets(last); ack != at+size || last.Window != 0 {
		t.Errorf("with nothing free, %d of %d bytes are taken and the window is %d", ack-at, size, last.Window)
	}

	others += r.budget.reserve() / 2
	r.budget.used += r.budget.reserve() / 2
	if r.peer.write(at+size, size); r.dropped[dropMemory] != 1 {
		t.Errorf("%d packets are dropped, want only the one beyond half the reserve", r.dropped[dropMemory])
	}
}
