package stack

import (
	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// synWindow is the largest window that a SYN can offer.
const synWindow = 0xffff

// offer is the SYN or SYN-ACK that we have sent an end, in place of the other end's.
type offer struct {
	ecn    bool
	window uint16
	// The latest of so many copies left at sentAt.
	copies int
	sentAt cc.Time
}

// raisedScale returns the window scale that the peer is shown for the application's.
func raisedScale(own uint8) uint8 { return max(own, windowScale) }

// relaySYN passes a SYN or SYN-ACK on. It changes only the first window, the
// application's window scale, and ECN. So the ends can go on without us.
func (h *handshake) relaySYN(now cc.Time, from Side, syn *wire.Segment) {
	to := from.other()
	receiver := &h.ends[to]
	out := wire.Segment{
		Marking: syn.Marking, Seq: syn.Seq, Ack: syn.Ack, Flags: syn.Flags & (wire.SYN | wire.ACK), Window: synWindow, Options: syn.Options,
	}
	out.Src, out.Dst = h.addresses(to)
	out.ClearSACK()
	if to == WAN {
		out.WindowScale = raisedScale(syn.WindowScale)
	} else {
		// The application's kernel sizes its send buffer by the window that it gets to fill.
		out.Window = uint16(min(int(syn.Window), slowSegments*agreedMSS(h.ID, syn.MSS, 0)))
	}
	receiver.offer.window = out.Window
	switch wantECN := to == WAN && h.policy.ECN; {
	case syn.Has(wire.ACK):
		if receiver.offer.ecn = wantECN && receiver.wantsECN; receiver.offer.ecn {
			out.Flags |= wire.ECE
		}
	case wantECN && receiver.offer.copies == 0:
		// Only the first SYN asks for ECN, in case that is why it goes unanswered.
		receiver.offer.ecn = true
		out.Flags |= wire.ECE | wire.CWR
	}
	receiver.offer.sentAt = now
	receiver.offer.copies++
	h.engine.send(to, &out)
}
