package stack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// An opener that is still trying repeats its SYN within firstPatience, or
	// within twice the time since it began. After that it has given up.
	firstPatience = 4 * time.Second
	// answeredPatience covers the minute for which a server repeats its SYN-ACK.
	answeredPatience = 70 * time.Second
	// maxHandshakePackets is far more than two ends send. It ends a handshake whose
	// packets the host keeps handing back to us.
	maxHandshakePackets = 256
)

// handshake is the phase in which we relay SYNs and SYN-ACKs, rewritten as
// relaySYN says. We retransmit nothing and answer nothing, so each end's
// connect and accept succeed, fail and time out exactly when they would without us.
type handshake struct {
	*Flow
	ends    [2]handshakeEnd
	expires cc.Time
	packets int
	// leave is set if the flow is to be given back once it is open.
	leave Left
}

// openState is an end's state in RFC 9293, as far as its segments show it.
type openState int

const (
	listen      openState = iota // it has sent nothing
	synSent                      // it has sent a SYN
	synReceived                  // it has sent a SYN-ACK
)

// handshakeEnd is what one end has sent, and what we have sent it.
type handshakeEnd struct {
	state openState
	// iss is the initial sequence number in its latest SYN, and firstISS in its
	// first. They differ if a server lost its state and answered a repeated SYN
	// anew. The opener may then have taken either.
	iss, firstISS seqnum.Value
	options       wire.Options
	window        uint16
	marking       wire.Marking
	// wantsECN is set if it asked for ECN, or agreed to it.
	wantsECN bool

	offer offer
	// rtt is from our offer to its answer, or zero if that is not known.
	rtt time.Duration
}

func newHandshake(f *Flow) *handshake {
	f.engine.admission.handshakes++
	f.engine.budget.used += flowOverhead
	return &handshake{Flow: f}
}

func (h *handshake) release() {
	h.engine.admission.handshakes--
	h.engine.budget.used -= flowOverhead
}

func (h *handshake) status(cc.Time) Status { return Status{State: Connecting} }

func (h *handshake) serve(now cc.Time) cc.Time {
	if now >= h.expires {
		h.close(errUnanswered)
	}
	return h.expires
}

// handshakeEvent is what a packet means to a handshake.
type handshakeEvent int

const (
	// unrelated is an ICMP error, or a segment of another connection between these
	// ports, such as one in TIME-WAIT. The ends know what to do with it.
	unrelated handshakeEvent = iota
	synchronizes
	completes
	refuses
	// missedAnswer is the opener's ACK of a SYN-ACK that did not come through us.
	missedAnswer
)

func (h *handshake) classify(from Side, p *wire.Packet) handshakeEvent {
	end, other := &h.ends[from], &h.ends[from.other()]
	acksOthersSYN := other.state != listen && p.Has(wire.ACK) && (p.Ack == other.iss+1 || p.Ack == other.firstISS+1)
	followsOwnSYN := end.state != listen && p.Seq.InWindow(end.iss+1, synWindow+1)
	switch {
	case p.Kind != wire.TCP:
	case p.Has(wire.RST):
		if acksOthersSYN || end.state != listen && p.Seq == end.iss+1 {
			return refuses
		}
	case p.Has(wire.SYN):
		// Once both ends have spoken, a SYN with a new number opens another connection.
		ofThisConnection := end.state == listen || other.state == listen || p.Seq == end.iss
		if acksOthersSYN || p.Opens() && splittable(&p.Segment) && ofThisConnection {
			return synchronizes
		}
	case !p.Has(wire.ACK) || !followsOwnSYN:
	case acksOthersSYN && other.state == synReceived:
		return completes
	case other.state == listen:
		return missedAnswer
	}
	return unrelated
}

func (h *handshake) receive(now cc.Time, from Side, p *wire.Packet) {
	if h.packets++; h.packets > maxHandshakePackets {
		h.engine.dropped[dropLoop]++
		h.close(errUnanswered)
		return
	}
	switch h.classify(from, p) {
	case unrelated:
		h.engine.pass(from, p)
	case synchronizes:
		h.noteSYN(now, from, &p.Segment)
		h.relaySYN(now, from, &p.Segment)
		h.renew(now)
	case completes:
		h.split(now, from, p)
	case refuses:
		h.engine.pass(from, p)
		h.close(errRefused)
	case missedAnswer:
		h.engine.pass(from, p)
		h.engine.admission.declined[declinedAsymmetric]++
		h.engine.admission.asymmetric.note(now, h.Flow)
		h.close(errAsymmetric)
	}
}

// noteSYN moves an end to synSent or synReceived.
func (h *handshake) noteSYN(now cc.Time, from Side, syn *wire.Segment) {
	end := &h.ends[from]
	if end.state == listen {
		end.firstISS = syn.Seq
		end.measureRTT(now)
	}
	end.iss, end.options, end.window, end.marking = syn.Seq, syn.Options, syn.Window, syn.Marking
	// RFC 3168, 6.1.1: a SYN asks with both flags, and a SYN-ACK agrees with ECE alone.
	if ecn := syn.Flags & (wire.ECE | wire.CWR); syn.Has(wire.ACK) {
		end.state, end.wantsECN = synReceived, ecn == wire.ECE
	} else {
		end.state, end.wantsECN = max(end.state, synSent), ecn == wire.ECE|wire.CWR
	}
}

// renew gives the handshake the time in which its next segment is due.
func (h *handshake) renew(now cc.Time) {
	patience := max(firstPatience, 2*now.Sub(h.Started))
	if h.ends[LAN].state != listen && h.ends[WAN].state != listen {
		patience = answeredPatience
	}
	h.expires = now.Add(min(patience, 2*answeredPatience))
}

// measureRTT takes the end's answer as a sample, if only one offer can have caused it.
func (e *handshakeEnd) measureRTT(now cc.Time) {
	if e.offer.copies == 1 && e.rtt == 0 {
		e.rtt = max(now.Sub(e.offer.sentAt), 1)
	}
}

// split takes over at the handshake's last segment, which came from the given side.
func (h *handshake) split(now cc.Time, from Side, ack *wire.Packet) {
	h.ends[from].measureRTT(now)
	h.ends[from.other()].iss = ack.Ack - 1 // of its two, the one that was taken
	h.agreement = h.agree()
	c, err := newConnection(now, h.Flow, [2]legStart{LAN: h.legStart(LAN), WAN: h.legStart(WAN)})
	if err != nil {
		// The ends have agreed on our options, and cannot go on without us.
		for _, to := range [...]Side{LAN, WAN} {
			other := &h.ends[to.other()]
			reset := wire.Segment{Marking: other.marking, Seq: other.iss + 1, Flags: wire.RST}
			reset.Src, reset.Dst = h.addresses(to)
			h.engine.send(to, &reset)
		}
		h.close(err)
		return
	}
	h.enter(c)
	h.engine.admission.asymmetric.forget(h.Flow)
	h.engine.config.Owner.Split(h.Flow)
	c.legs[from.other()].acknowledge(now)
	if h.leave != "" {
		c.beginLeaving(now, h.leave)
	}
	c.receive(now, from, ack)
}

func (h *handshake) agree() Agreement {
	a := agreeOn(&h.ends[LAN].options, &h.ends[WAN].options)
	if a.scaling {
		a.shownScale = raisedScale(a.shownScale)
	}
	a.RTT, a.ends[WAN].ecn = h.ends[WAN].rtt, h.ends[WAN].wantsECN && h.ends[WAN].offer.ecn
	return a
}

// legStart returns what the handshake has settled with one end.
func (h *handshake) legStart(side Side) legStart {
	end, other := &h.ends[side], &h.ends[side.other()]
	return legStart{
		terms: h.agreement.terms(h.ID, side), rtt: end.rtt,
		inOrigin: origin(end.iss + 1), rcvWnd: cc.Bytes(end.offer.window), tsRecent: end.options.TSVal,
		outOrigin: origin(other.iss + 1), sndWnd: cc.Bytes(end.window), tsVal: other.options.TSVal, marking: other.marking,
	}
}
