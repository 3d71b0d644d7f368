package stack

import (
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/paths"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// This file lets a new flow use what earlier ones have shown of its path. Package
// paths makes the WAN sender jump. But a jump gains nothing unless the flow is split
// by its second flight, and the receiving end has opened its window by then.

const (
	// liftRounds is how long an attended flow may show the peer a larger window than
	// the application's. It should be split within one.
	liftRounds = 3
	// earlyFlight is a connection's third, by when it is usually split.
	earlyFlight cc.Bytes = 40 * 1460
	// liftFloor is half of a usual first window. An application that offers less is
	// not reading, or wants no more.
	liftFloor cc.Bytes = 32 << 10
)

// path returns the flow's dealings with its path, or nil if its policy has none.
func (f *Flow) path() *paths.Member {
	if f.member == nil && f.policy.Resume {
		service := paths.Service{Port: f.ID.Remote.Port()}
		if f.Opener == WAN {
			service = paths.Service{Port: f.ID.Local.Port(), Local: true}
		}
		f.member = f.engine.family.paths.Member(paths.Key{Local: f.ID.Local.Addr(), Remote: f.ID.Remote.Addr()}, service)
	}
	return f.member
}

// firstWindow returns what to offer a peer that has lately sent so much in a round
// trip: the most that RFC 9959 lets it jump to.
func firstWindow(received cc.Bytes) cc.Bytes { return received / 2 }

// recall prepares a flow that has just been joined.
func (a *attended) recall(now cc.Time) {
	path := a.path()
	if path == nil {
		return
	}
	path.Announce(now, a.agreement.pathRTT())
	// Our packets have lately carried bulk for this service between these two hosts.
	// To have them show again that they get those would take a round trip.
	if _, received := path.Known(now, a.agreement.pathRTT()); path.Familiar(now) {
		a.reached, a.lifted = [2]bool{true, true}, firstWindow(received)
	}
}

// Invite has the application of a flow that was just joined acknowledge again, so that
// the peer can be shown the window that it has lately used. The acknowledgments of
// its first flight went direct. The connection must have carried under 64 KiB, or a
// connection tracker could take our question for a stray.
func (e *Engine) Invite(id FlowID) {
	f := e.flows[id]
	if f == nil {
		return
	}
	if a, ok := f.phase.(*attended); ok && a.lifted > 0 && f.agreement.opening.known && !a.streams[LAN].writerHeard {
		// It is the peer's first keepalive, as it were.
		isn := f.agreement.opening.isn
		probe := wire.Segment{Marking: wire.Marking{HopLimit: defaultHopLimit}, Flags: wire.ACK, Seq: isn[WAN], Ack: isn[LAN] + 1}
		probe.Window = synWindow >> f.agreement.ends[WAN].scale
		probe.Src, probe.Dst = f.addresses(LAN)
		e.send(LAN, &probe)
	}
}

// opening holds each end's initial sequence number, if the handshake was read.
type opening struct {
	known bool
	isn   [2]seqnum.Value
}

// resume takes a segment that has been observed, and is about to be forwarded.
func (a *attended) resume(now cc.Time, from Side, p *wire.Packet) {
	upload := &a.streams[LAN]
	a.peakFlight = max(a.peakFlight, upload.copied.len())
	path := a.path()
	if path == nil {
		return
	}
	if a.repeats > 0 || from == WAN && (len(p.SACK()) > 0 || p.Has(wire.ECE)) {
		path.Forgo()
	}
	if from == WAN {
		// The origin is arbitrary, and a wrap spoils only this one measurement.
		path.Acknowledged(now, cc.Bytes(upload.sndUna), a.agreement.RTT)
		return
	}
	b, scale := &a.engine.budget, a.agreement.ends[LAN].scale
	own, lifted := cc.Bytes(p.Window)<<scale, min(a.lifted, b.share(0), 0xffff<<scale)
	if lifted > own && own >= liftFloor && b.roomy() && now.Sub(a.Started) < liftRounds*a.agreement.RTT {
		p.SetWindow(uint16(lifted >> scale))
	}
}

// handOverWindow gives the WAN sender the window of an application in slow start. Its
// flight understates that, if a batch of acknowledgments has just emptied it.
func (a *attended) handOverWindow(now cc.Time, c *connection) {
	wan := c.legs[WAN]
	acknowledged := min(a.peakFlight-wan.out.queue.len(), earlyFlight)
	_ = wan.sender.Inherit(now, wan.out.queue.len()+2*acknowledged) // the leg has made this algorithm before
}

// recall opens the window of a connection that has just been split.
func (c *connection) recall(now cc.Time) {
	path, wan := c.path(), c.legs[WAN]
	if path == nil {
		return
	}
	sent, received := path.Known(now, c.agreement.pathRTT())
	if sent > 0 { // the first flight must leave as one train, to show the path's rate
		c.legs[LAN].window.demand.expected = cc.RateOf(sent, max(c.agreement.RTT, wan.sender.SmoothedRTT()))
	}
	window := firstWindow(received)
	wan.window.demand.peak = window / headroom
	if c.joined { // the peer may have been shown it already
		wan.window.edge = max(wan.window.edge, wan.in.received.Add(min(window, c.engine.budget.share(0))))
	}
}

// servePath comes before the WAN leg transmits.
func (c *connection) servePath(now cc.Time) {
	if path, wan := c.path(), c.legs[WAN]; path != nil {
		path.Serve(now, wan.sender, cc.Bytes(wan.in.received)-wan.resync.missed)
	}
}
