package stack

import (
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Segments smaller than leastMerged are no bulk, and those past mostMerged have been
// merged already.
const leastMerged, mostMerged = 512, 16 << 10

// headerRoom holds the longest headers of a frame that we write.
const headerRoom = wire.OffloadSize + header.IPv6MinimumSize + header.TCPHeaderMaximumSize

// merger joins a run of a peer's segments into one, as a network card's receive offload
// would. Tunnels and some cards leave that undone, and a segment costs more than its bytes.
type merger struct {
	// flow is nil while no run is open.
	flow *Flow
	// packet is the run so far. Its payload lies in room, after headerRoom.
	packet wire.Packet
	room   []byte
	// mss is the size of its first segment, which no other exceeds.
	mss int
}

// beginRun holds a segment back if more may follow it, and reports whether it did.
func (m *merger) beginRun(f *Flow, p *wire.Packet) bool {
	if p.Kind != wire.TCP || p.Flags != wire.ACK || p.Foreign || len(p.Payload) < leastMerged || len(p.Payload) > mostMerged {
		return false
	}
	c, split := f.phase.(*connection)
	if !split {
		return false
	}
	// A peer without SACK counts our acknowledgments to find its losses, and any peer
	// must hear at once of a hole that it has filled.
	if l := c.legs[WAN]; !l.sack || l.in.outOfOrder > 0 && p.Seq == l.in.origin.number(l.in.received) {
		return false
	}
	m.flow, m.packet, m.mss = f, *p, len(p.Payload)
	m.packet.Payload = append(m.room[headerRoom:headerRoom], p.Payload...)
	return true
}

// extendRun adds a segment that follows the run and says nothing else, and reports
// whether it did.
func (m *merger) extendRun(p *wire.Packet) bool {
	run := &m.packet
	if m.flow == nil || p.Kind != wire.TCP || p.Seq != run.Seq.Add(seqnum.Size(len(run.Payload))) {
		return false
	}
	if len(p.Payload) == 0 || len(p.Payload) > m.mss || headerRoom+len(run.Payload)+len(p.Payload) > len(m.room) {
		return false
	}
	if run.Has(wire.PSH) || p.Flags&^wire.PSH != wire.ACK {
		return false
	}
	if p.Src != run.Src || p.Dst != run.Dst || p.Ack != run.Ack || p.Window != run.Window ||
		p.Marking != run.Marking || p.ECN != run.ECN || p.Options != run.Options {
		return false
	}
	run.Flags, run.Payload = p.Flags, append(run.Payload, p.Payload...)
	return true
}

// endRun hands the open run, if there is one, to its flow.
func (e *Engine) endRun() {
	m, f := &e.merger, e.merger.flow
	if m.flow = nil; f == nil || f.phase == nil {
		return
	}
	// The flow may pass it on, so it needs a frame.
	size := len(m.packet.Payload)
	e.headers = m.packet.AppendFrame(e.headers[:0], size, m.mss)
	m.packet.Frame = m.room[headerRoom-len(e.headers) : headerRoom+size]
	copy(m.packet.Frame, e.headers)
	f.receive(e.now(), WAN, &m.packet)
}
