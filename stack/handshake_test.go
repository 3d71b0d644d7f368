package stack

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

func TestHandshakePassesEndToEnd(t *testing.T) {
	r := newRig(t)
	r.app.send(r.app.syn(wire.SYN))
	r.app.expectNothing()
	raised := r.app.options
	raised.WindowScale = windowScale
	if p := r.peer.expect(wire.SYN, -1, 0, 0); p.Options != raised {
		t.Errorf("the peer was offered %+v, want the application's options with our scale", p.Options)
	}

	r.peer.send(r.peer.syn(wire.SYN | wire.ACK))
	r.peer.expectNothing()
	if p := r.app.expect(wire.SYN|wire.ACK, -1, 0, 0); p.Options != r.peer.options {
		t.Errorf("the application was offered %+v, want the peer's options", p.Options)
	}

	r.app.ack(0)
	if p := r.peer.expect(wire.ACK, 0, 0, 0); p.TSEcr != 9000 {
		t.Errorf("the last ACK echoes %d, which would break a SYN cookie", p.TSEcr)
	}
	r.app.expectNothing()
}

func TestOptionsThatAnEndTurnedOffStayOff(t *testing.T) {
	for _, options := range []wire.Options{{MSS: 1400}, {MSS: 1400, Scales: true, WindowScale: 14}} {
		r := newRig(t)
		r.app.options = options
		r.app.send(r.app.syn(wire.SYN))
		if p := r.peer.expect(wire.SYN, -1, 0, 0); p.Options != options {
			t.Errorf("the peer was offered %+v, want %+v", p.Options, options)
		}
	}
}

// An end that had seen a timestamp ahead of the real clock would drop the real packets.
func TestOnlyTheEndsOwnTimestampsAreSent(t *testing.T) {
	r := newRig(t).connect()
	r.wait(time.Second)
	r.app.options.TSVal = 5003
	r.app.write(0, 1)
	r.wait(10 * time.Second)
	sent := r.peer.take()
	if len(sent) < 2 || slices.ContainsFunc(sent, func(p wire.Packet) bool { return p.TSVal != 5003 }) {
		t.Errorf("want a segment and its retransmissions, all with TSval 5003; got %d, the last with %d", len(sent), sent[len(sent)-1].TSVal)
	}
}

func TestRefusalPassesUntouched(t *testing.T) {
	r := newRig(t)
	r.app.send(r.app.syn(wire.SYN))
	r.peer.send(r.peer.segment(wire.RST|wire.ACK, 0, 77, nil))
	r.app.take()
	r.wantEnding() // it acknowledges something else

	refusal := r.peer.segment(wire.RST|wire.ACK, 0, 0, nil)
	r.peer.send(refusal)
	if got := r.app.take(); len(got) != 1 || !bytes.Equal(got[0].Frame, frameOf(refusal)) {
		t.Errorf("the application got %+v", got)
	}
	r.wantEnding(errRefused)
}

func TestHandshakeLastsWhileTheOpenerTries(t *testing.T) {
	r := newRig(t)
	for _, gap := range []int{1, 2, 4, 8, 16, 32, 64} {
		r.app.send(r.app.syn(wire.SYN))
		r.wait(time.Duration(gap) * time.Second)
		r.peer.expect(wire.SYN, -1, 0, 0)
	}
	r.wantEnding()
	r.wait(70 * time.Second)
	r.wantEnding(errUnanswered)
}

func TestAbandonedHandshakeIsFreed(t *testing.T) {
	r := newRig(t)
	r.app.send(r.app.syn(wire.SYN))
	r.wait(firstPatience)
	r.wantEnding(errUnanswered)
}

func TestOpenerMayTakeEitherSYNACK(t *testing.T) {
	r := newRig(t)
	r.app.send(r.app.syn(wire.SYN))
	r.peer.send(r.peer.syn(wire.SYN | wire.ACK))
	second := r.peer.syn(wire.SYN | wire.ACK)
	second.Seq += 12345
	r.peer.send(second)
	r.peer.take()
	r.app.ack(0)
	r.peer.expect(wire.ACK, 0, 0, 0)
}

func TestSimultaneousOpen(t *testing.T) {
	r := newRig(t)
	for _, flags := range []wire.Flags{wire.SYN, wire.SYN | wire.ACK} {
		r.app.send(r.app.syn(flags))
		r.peer.send(r.peer.syn(flags))
		if p, q := r.app.expect(flags, -1, 0, 0), r.peer.expect(flags, -1, 0, 0); p.WindowScale != 7 || q.WindowScale != windowScale {
			t.Fatalf("[%s] went with scales %d and %d", flags, p.WindowScale, q.WindowScale)
		}
	}
	r.peer.write(0, 10)
	if got := r.flow().Status(); got.State != Established || got.Received != 10 {
		t.Errorf("got %+v", got)
	}
}

func TestECNFallsBack(t *testing.T) {
	r := newRig(t)
	r.policy.ECN = true
	r.app.send(r.app.syn(wire.SYN))
	r.peer.expect(wire.SYN|wire.ECE|wire.CWR, -1, 0, 0)
	r.wait(time.Second)
	if r.connect(); r.flow().Status().ECN {
		t.Error("ECN is on although the peer did not agree")
	}
}

// answerElsewhere plays a connection from a port whose SYN-ACK goes round the engine.
func (r *rig) answerElsewhere(port uint16) {
	r.Helper()
	r.usePort(port)
	r.endings = nil
	r.app.send(r.app.syn(wire.SYN))
	r.peer.take()
	r.app.ack(0)
	r.peer.expect(wire.ACK, 0, 0, 0)
	r.wantEnding(errAsymmetric)
}

func TestAsymmetricPathIsLeftAlone(t *testing.T) {
	r := newRig(t)
	r.answerElsewhere(40000)
	r.answerElsewhere(40001)

	r.usePort(40002)
	r.expectDeclined(declinedAsymmetric, r.app.syn(wire.SYN))
	r.wait(asymmetryMemory)
	if r.connect(); r.flow() == nil {
		t.Error("the peer is never tried again")
	}
}

func TestOddFlowsTurnNothingOffForOthers(t *testing.T) {
	r := newRig(t)
	for port := uint16(40000); port < 40010; port += 2 {
		r.answerElsewhere(port)
		if r.usePort(port + 1); r.connect().flow() == nil {
			t.Fatal("one odd flow has turned its service off")
		}
	}

	r.answerElsewhere(41000)
	r.answerElsewhere(41001)
	r.app.self = netip.MustParseAddrPort("192.0.2.2:41002")
	if r.peer.other = r.app.self; r.connect().flow() == nil {
		t.Error("another local address is turned away")
	}
	r.usePort(41003)
	r.peer.self = netip.AddrPortFrom(r.peer.self.Addr(), 22)
	if r.app.other = r.peer.self; r.connect().flow() == nil {
		t.Error("another port of the peer is turned away")
	}
}

// If its answer goes round the engine, the ends must agree as they would have.
func TestInboundSYNKeepsThePeersOptions(t *testing.T) {
	for _, options := range []wire.Options{
		{MSS: 1400, Scales: true, WindowScale: 7, SACKPermitted: true, Timestamped: true, TSVal: 9000},
		{MSS: 536},
	} {
		r := newRig(t)
		r.peer.options = options
		r.peer.send(r.peer.syn(wire.SYN))
		if got := r.app.expect(wire.SYN, -1, 0, 0).Options; got != options {
			t.Errorf("the application was offered %+v, want %+v", got, options)
		}
	}
}

func (r *rig) expectDeclined(reason string, syn wire.Segment) {
	r.Helper()
	r.peer.take()
	before := r.Declined()[reason]
	r.app.send(syn)
	if got := r.peer.take(); len(got) != 1 || !bytes.Equal(got[0].Frame, frameOf(syn)) || r.Declined()[reason] != before+1 || r.flow() != nil {
		r.Fatalf("want the SYN passed untouched and counted as %s; got %d packets and %v", reason, len(got), r.Declined())
	}
}

func TestDeclines(t *testing.T) {
	r := newRig(t)
	withData := r.app.syn(wire.SYN)
	withData.Payload = []byte("early")
	r.expectDeclined(declinedUnsplittable, withData)

	r.connect()
	r.usePort(40001)
	r.budget.limit = flowOverhead * 2
	r.expectDeclined(declinedMemoryLimit, r.app.syn(wire.SYN))
	r.config.MaxFlows = 1
	r.expectDeclined(declinedFlowLimit, r.app.syn(wire.SYN))
	r.Drain()
	r.wait(0)
	r.expectDeclined(declinedDraining, r.app.syn(wire.SYN))
}

func TestConnectionThatWouldStarveGoesDirectUnlessCapped(t *testing.T) {
	r := newRig(t)
	others := r.budget.free() - modestFlight
	r.budget.used += others
	defer func() { r.budget.used -= others }()
	r.expectDeclined(declinedMemoryLimit, r.app.syn(wire.SYN))

	r.policy.Cap = NewRateCap(1e9)
	if r.connect().flow() == nil {
		t.Errorf("a connection escapes its cap: %v", r.Declined())
	}
}

func TestSYNFloodIsBounded(t *testing.T) {
	r := newRig(t)
	most := r.budget.handshakes()
	for port := range uint16(most + 10) {
		r.usePort(1 + port)
		r.peer.send(r.peer.syn(wire.SYN))
	}
	if len(r.flows) != most || r.Memory() > r.budget.limit/8 || r.Declined()[declinedMemoryLimit] != 10 {
		t.Errorf("%d flows, declined %v", len(r.flows), r.Declined())
	}
}

func TestOrphanIsResetAtBothEnds(t *testing.T) {
	r := newRig(t)
	r.Adopt(FlowID{Local: r.app.self, Remote: r.peer.self}, LAN)
	r.wait(0)
	for _, e := range []*end{r.app, r.peer} {
		if !e.got(wire.SYN) {
			t.Fatalf("the %s was not probed", e.side)
		}
		e.ack(4242)
		e.expect(wire.RST, 4242, 0, 0)
	}
	r.wait(probeInterval)
	r.wantEnding()
	r.app.send(r.app.segment(wire.RST, 0, 0, nil))
	r.peer.send(r.peer.segment(wire.RST|wire.ACK, 0, 0, nil))
	r.wantEnding(nil)
}

// A server that is waiting for the last ACK answers any stray segment with an ACK.
func TestOnlyTheOpenerCompletesAHandshake(t *testing.T) {
	r := newRig(t)
	r.peer.send(r.peer.syn(wire.SYN))
	r.app.send(r.app.syn(wire.SYN | wire.ACK))
	r.app.take()
	r.app.ack(0)
	r.app.send(r.app.syn(wire.SYN | wire.ACK))
	r.app.expectNothing()
	if got := r.flow().Status().State; got != Connecting {
		t.Errorf("state %d, though the peer has acknowledged nothing", got)
	}
}
