package stack

import (
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Segments smaller than leastMerged are no bulk, and those past mostMerged have been
// merged already.
const leastMerged, mostMerged = 512, 16 << 10

// merger joins a run of a peer's segments into one, as a network card's receive offload
// would. Tunnels and some cards leave that undone, and a segment costs more than its bytes.
type merger struct {
	// flow is nil while no run is open.
	flow *Flow
	// packet is the run so far. Its payload lies in room.
	packet wire.Packet
	room   []byte
}

// beginRun holds a segment back if more may follow it, and reports whether it did.
// Only a split flow's are merged, since any other's may have to be passed on.
func (m *merger) beginRun(f *Flow, p *wire.Packet) bool {
	if p.Kind != wire.TCP || p.Flags != wire.ACK || len(p.Payload) < leastMerged || len(p.Payload) > mostMerged {
		return false
	}
	// A peer without SACK counts our acknowledgments to find its losses.
	if c, split := f.phase.(*connection); !split || !c.legs[WAN].sack {
		return false
	}
	m.flow, m.packet = f, *p
	m.packet.Frame, m.packet.Payload = nil, append(m.room[:0], p.Payload...)
	return true
}

// extendRun adds a segment that follows the run and says nothing else, and reports
// whether it did.
func (m *merger) extendRun(p *wire.Packet) bool {
	run := &m.packet
	if m.flow == nil || p.Kind != wire.TCP || p.Seq != run.Seq.Add(seqnum.Size(len(run.Payload))) {
		return false
	}
	if len(p.Payload) == 0 || len(run.Payload)+len(p.Payload) > len(m.room) || run.Has(wire.PSH) || p.Flags&^wire.PSH != wire.ACK {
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
	m := &e.merger
	if f := m.flow; f != nil {
		if m.flow = nil; f.phase != nil {
			f.receive(e.now(), WAN, &m.packet)
		}
	}
}
