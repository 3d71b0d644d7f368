package stack

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// host is an honest TCP that sends one stream in fits and starts and closes it, and
// reads the other when it likes.
type host struct {
	*end
	sender *sender.Sender
	// unwritten is the rest of its stream, of which it writes more at writesAt.
	unwritten int
	writesAt  cc.Time
	// received counts the FIN, and read is what has left the buffer.
	received, read, buffer, wanted int
	wakesAt                        cc.Time
	// held is what it has behind holes, the latest first.
	held []sender.Range

	// What it believes the handshake to have settled.
	sack, timestamps   bool
	rcvShift, sndShift uint8
	// tick is the period of its timestamp clock.
	tick     time.Duration
	tsRecent uint32
	wasReset bool
}

type flight struct {
	at     cc.Time
	arrive func()
}

// network joins two hosts, with the engine's hooks between them. It loses, delays
// and reorders packets on both sides of those.
type network struct {
	*rig
	random  *rand.Rand
	hosts   [2]*host
	loss    float64
	flights []flight
	// unhooked is set for a side whose packets go round the engine.
	unhooked [2]bool
	// pauses is how long a host may wait before it reads or writes again.
	pauses []time.Duration
}

// newNetwork returns two hosts with random streams of up to size bytes, and random options.
func newNetwork(t *testing.T, seed uint64, size int) *network {
	r, random := newRig(t), rand.New(rand.NewPCG(seed, 0))
	n := &network{
		rig: r, random: random, hosts: [2]*host{{end: r.app}, {end: r.peer}}, loss: [...]float64{0, 0.02, 0.15}[random.IntN(3)],
		pauses: []time.Duration{0, 0, 0, time.Millisecond, 50 * time.Millisecond, time.Second, 100 * time.Second},
	}
	for i, h := range n.hosts {
		h.buffer = [...]int{4000, 60_000, 1 << 20}[random.IntN(3)]
		h.window, h.options.Timestamped = uint16(min(h.buffer, 0xffff)), random.IntN(4) > 0
		h.options.WindowScale = [...]uint8{2, 7, 9}[random.IntN(3)]
		h.tick = [...]time.Duration{time.Millisecond, 10 * time.Millisecond, 999 * time.Microsecond}[random.IntN(3)]
		h.unwritten = random.IntN(size) >> random.IntN(3) * min(random.IntN(4), 1)
		n.hosts[1-i].wanted = h.unwritten
	}
	return n
}

// open completes the handshake, through the engine or not.
func (n *network) open(rewritten bool) Agreement {
	a := agreeOn(&n.app.options, &n.peer.options)
	a.RTT = 100 * time.Millisecond
	if rewritten {
		a = n.connect().flow().agreement
	}
	for side, h := range n.hosts {
		h.sack, h.timestamps, h.tsRecent = a.sack, a.timestamps, n.hosts[1-side].options.TSVal
		h.rcvShift, h.sndShift = a.ends[side].scale, a.terms(n.id(), Side(side)).rcvWindShift
		var err error
		h.sender, err = sender.New(n.now, sender.Config{MSS: 1448, PeerWindow: cc.Bytes(n.hosts[1-side].window), SACK: a.sack, Congestion: lanCongestion, Unpaced: true})
		if err != nil {
			n.Fatal(err)
		}
	}
	return a
}

func (n *network) carry(side Side, arrive func()) {
	if n.random.Float64() < n.loss {
		return
	}
	delay := [...]time.Duration{LAN: 100 * time.Microsecond, WAN: 50 * time.Millisecond}[side]
	if n.random.IntN(20) == 0 {
		delay *= 3
	}
	at := n.now.Add(delay)
	i, _ := slices.BinarySearchFunc(n.flights, at+1, func(f flight, at cc.Time) int { return int(f.at - at) })
	n.flights = slices.Insert(n.flights, i, flight{at, arrive})
}

// step runs the hosts and the engine up to the next event, or to limit.
func (n *network) step(limit cc.Time) {
	next := earliest(n.hosts[LAN].run(n), n.hosts[WAN].run(n), limit)
	if f := n.flow(); f != nil {
		next = earliest(next, f.deadline)
	}
	if len(n.flights) > 0 && n.flights[0].at <= next {
		first := n.flights[0]
		n.flights, n.now = n.flights[1:], max(n.now, first.at)
		first.arrive()
	} else {
		n.wait(max(0, next.Sub(n.now)))
	}
}

func (n *network) delivered() bool {
	return n.hosts[LAN].received == n.hosts[LAN].wanted+1 && n.hosts[WAN].received == n.hosts[WAN].wanted+1
}

func (n *network) failIfStalled(since cc.Time) {
	if app, peer := n.hosts[LAN], n.hosts[WAN]; n.now.Sub(since) > 3*time.Hour {
		n.Fatalf("stalled, with %d of %d and %d of %d bytes, after %v", app.received, app.wanted, peer.received, peer.wanted, n.endings)
	}
}

func (h *host) emit(n *network, flags wire.Flags, span sender.Range) {
	seg := h.segment(flags, int(span.Start), h.received, stream(int(span.Start), int(span.Len())))
	seg.Window = uint16(min(max(0, h.read+h.buffer-h.received)>>h.rcvShift, 0xffff))
	seg.Timestamped, seg.TSVal, seg.TSEcr = h.timestamps, h.options.TSVal+uint32((time.Duration(h.now)-time.Hour)/h.tick), h.tsRecent
	for _, held := range slices.Backward(h.held) {
		if h.sack {
			seg.PrependSACK(wire.Block{Start: origin(h.otherISN + 1).number(held.Start), End: origin(h.otherISN + 1).number(held.End)})
		}
	}
	n.carry(h.side, func() {
		if other := n.hosts[h.side.other()]; n.flow() == nil || n.unhooked[h.side] {
			n.carry(other.side, func() { other.receive(n, seg) })
		} else {
			h.send(seg)
		}
	})
}

func (h *host) acknowledge(n *network) {
	h.emit(n, wire.ACK, sender.Range{Start: h.sender.Position(), End: h.sender.Position()})
}

func (h *host) receive(n *network, seg wire.Segment) {
	at, ack := h.offsets(wire.Packet{Segment: seg})
	end := at + len(seg.Payload)
	switch {
	case h.wasReset:
		return
	case seg.Has(wire.RST):
		h.wasReset = at == h.received
		return
	case seg.Has(wire.SYN), seg.Timestamped && int32(h.tsRecent-seg.TSVal) > 0:
		if seg.Has(wire.SYN) || end > at { // Linux drops an old ACK without a word
			h.acknowledge(n)
		}
		return
	case !bytes.Equal(seg.Payload, stream(at, len(seg.Payload))) || seg.Has(wire.FIN) && end != h.wanted:
		h.Fatalf("the %s got [%s] with %d bytes at %d of %d", h.side, seg.Flags, len(seg.Payload), at, h.wanted)
	}
	if end >= h.received {
		report := sender.Ack{Cumulative: sender.Seq(ack), Window: cc.Bytes(seg.Window) << h.sndShift, Piggybacked: end > at}
		for _, b := range seg.SACK() {
			own := origin(h.isn + 1)
			report.SACK = append(report.SACK, sender.Range{Start: own.offset(b.Start, report.Cumulative), End: own.offset(b.End, report.Cumulative)})
		}
		h.sender.OnAck(h.now, &report)
		if at <= h.received && seg.Timestamped {
			h.tsRecent = seg.TSVal
		}
	}
	if seg.Has(wire.FIN) {
		end++
	}
	answer := end > at || at < h.received
	h.keep(sender.Range{Start: sender.Seq(at), End: sender.Seq(min(end, h.read+h.buffer))})
	if answer {
		h.acknowledge(n)
	}
}

// keep adds to what has arrived.
func (h *host) keep(r sender.Range) {
	if r.Len() <= 0 {
		return
	}
	h.held = slices.DeleteFunc(h.held, func(o sender.Range) bool {
		touches := o.Start <= r.End && r.Start <= o.End
		if touches {
			r = sender.Range{Start: min(r.Start, o.Start), End: max(r.End, o.End)}
		}
		return touches
	})
	if int(r.Start) <= h.received {
		h.received = max(h.received, int(r.End))
	} else {
		h.held = slices.Insert(h.held, 0, r)
	}
}

// run does what is due, and returns when there will be more.
func (h *host) run(n *network) cc.Time {
	for _, p := range h.take() {
		n.carry(h.side, func() { h.receive(n, p.Segment) })
	}
	if h.wasReset {
		return never
	}
	pause := func() cc.Time { return h.now.Add(n.pauses[n.random.IntN(len(n.pauses))]) }
	if h.now >= h.wakesAt && h.read < h.received {
		h.read, h.wakesAt = h.received, pause()
		h.acknowledge(n)
	}
	if h.now >= h.writesAt && h.unwritten > 0 {
		size := min(h.unwritten, 1+n.random.IntN(300_000))
		h.sender.Supply(h.now, cc.Bytes(size), false)
		h.unwritten, h.writesAt = h.unwritten-size, pause()
	}
	if h.unwritten == 0 {
		h.sender.Close()
	}
	for t, ok := h.sender.Next(h.now); ok; t, ok = h.sender.Next(h.now) {
		flags := wire.ACK
		if t.FIN {
			flags = finAck
		}
		if t.Push {
			flags |= wire.PSH
		}
		h.emit(n, flags, t.Range)
	}
	deadline, _ := h.sender.Deadline()
	if h.read < h.received {
		deadline = earliest(deadline, h.wakesAt)
	}
	if h.unwritten > 0 {
		deadline = earliest(deadline, h.writesAt)
	}
	return deadline
}
