package stack

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// rig is an engine in virtual time between two scripted ends. It is the
// engine's Owner too.
type rig struct {
	testing.TB
	*Engine
	now       cc.Time
	app, peer *end
	policy    Policy
	// written holds what the engine sent to each side and the test has not taken.
	written [2][]wire.Packet
	endings []error
	// What the engine has told its owner.
	splits, scaleReports, missingReports int
	debts                                [2]Debt
}

// end writes and reads segments in offsets from the start of each stream.
type end struct {
	*rig
	side        Side
	self, other netip.AddrPort
	// The streams wrap within their first kilobyte.
	isn, otherISN seqnum.Value
	options       wire.Options
	window        uint16
}

type recorder struct{ packets *[]wire.Packet }

func (r recorder) Write(parts [][]byte) error {
	var p wire.Packet
	p.Parse(bytes.Join(parts, nil))
	*r.packets = append(*r.packets, p)
	return nil
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t, now: cc.Time(time.Hour), policy: Policy{Always: true, Congestion: cc.Settings{Algorithm: "reno"}}}
	var err error
	r.Engine, err = New(Config{
		Devices: [2]Device{recorder{&r.written[LAN]}, recorder{&r.written[WAN]}},
		Owner:   r, Clock: func() cc.Time { return r.now }, Memory: 256 << 20, MaxFlows: 1 << 16,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		for f := range r.Flows() {
			f.Abort(nil)
		}
		if r.Memory() != 0 || len(r.timers) != 0 || r.admission.handshakes != 0 {
			t.Errorf("with no flows left: %d bytes, %d timers, %d handshakes", r.Memory(), len(r.timers), r.admission.handshakes)
		}
		r.Close()
	})
	r.usePort(40000)
	return r
}

// usePort makes app and peer the ends of another connection.
func (r *rig) usePort(port uint16) {
	local, remote := netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), port), netip.MustParseAddrPort("198.51.100.7:443")
	linux := wire.Options{MSS: 1460, Scales: true, WindowScale: 7, SACKPermitted: true, Timestamped: true, TSVal: 5000}
	r.app = &end{rig: r, side: LAN, self: local, other: remote, isn: 0xffffff00, otherISN: 0xfffffe00, options: linux, window: 0xffff}
	r.peer = &end{rig: r, side: WAN, self: remote, other: local, isn: r.app.otherISN, otherISN: r.app.isn, options: linux, window: 0xffff}
	r.peer.options.TSVal = 9000
}

func (r *rig) Route(FlowID, bool) (Policy, bool) { return r.policy, true }
func (r *rig) Claim(*Flow) (int, error)          { return 1500, nil }
func (r *rig) Split(*Flow)                       { r.splits++ }
func (r *rig) Owes(_ *Flow, to Side, d Debt)     { r.debts[to] = d }
func (r *rig) ScaleTooSmall(*Flow)               { r.scaleReports++ }
func (r *rig) Missing(*Flow)                     { r.missingReports++ }
func (r *rig) Closed(_ *Flow, err error)         { r.endings = append(r.endings, err) }

// wait runs the engine for d.
func (r *rig) wait(d time.Duration) {
	for until, turns := r.now.Add(d), 0; ; turns++ {
		deadline, ok := r.Serve()
		if !ok || deadline > until {
			r.now = until
			return
		}
		if deadline > r.now {
			r.now, turns = deadline, 0
		} else if turns > 1000 {
			r.Fatal("the engine spins")
		}
	}
}

// connect completes a handshake from the application, with a WAN of 100 ms.
func (r *rig) connect() *rig {
	r.app.send(r.app.syn(wire.SYN))
	r.wait(100 * time.Millisecond)
	r.peer.send(r.peer.syn(wire.SYN | wire.ACK))
	r.app.ack(0)
	r.written = [2][]wire.Packet{}
	return r
}

func (r *rig) id() FlowID { return FlowID{Local: r.app.self, Remote: r.peer.self} }

func (r *rig) flow() *Flow { return r.flows[r.id()] }

func (r *rig) wantEnding(want ...error) {
	r.Helper()
	if len(r.endings) != len(want) || len(want) == 1 && !errors.Is(r.endings[0], want[0]) && fmt.Sprint(r.endings[0]) != fmt.Sprint(want[0]) {
		r.Fatalf("the flow's endings are %v, want %v", r.endings, want)
	}
}

func (e *end) segment(flags wire.Flags, at, ack int, payload []byte) wire.Segment {
	return wire.Segment{
		Src: e.self, Dst: e.other, Marking: wire.Marking{HopLimit: 64}, Flags: flags, Window: e.window,
		Seq: e.isn + 1 + seqnum.Value(at), Ack: e.otherISN + 1 + seqnum.Value(ack), Payload: payload,
		Options: wire.Options{Timestamped: e.options.Timestamped, TSVal: e.options.TSVal, TSEcr: e.options.TSEcr},
	}
}

func (e *end) syn(flags wire.Flags) wire.Segment {
	seg := e.segment(flags, -1, 0, nil)
	seg.Options = e.options
	return seg
}

func frameOf(seg wire.Segment) []byte {
	return append(seg.AppendFrame(nil, len(seg.Payload), 1448), seg.Payload...)
}

func (e *end) send(seg wire.Segment) {
	e.Receive(e.side, e.Buffer()[:copy(e.Buffer(), frameOf(seg))])
	e.wait(0)
}

func (e *end) ack(offset int) { e.send(e.segment(wire.ACK, 0, offset, nil)) }

// write sends n bytes of the stream from offset at.
func (e *end) write(at, n int) { e.send(e.segment(wire.ACK, at, 0, stream(at, n))) }

func stream(at, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte((at + i) % 251)
	}
	return b
}

// take returns all that the end has been sent since it last looked.
func (e *end) take() []wire.Packet {
	packets := e.written[e.side]
	e.written[e.side] = nil
	return packets
}

// offsets returns where a packet to this end starts, and what it acknowledges.
func (e *end) offsets(p wire.Packet) (at, ack int) {
	return int(int32(p.Seq - e.otherISN - 1)), int(int32(p.Ack - e.isn - 1))
}

// expect takes the only packet waiting, and checks it. PSH is ignored.
func (e *end) expect(flags wire.Flags, at, ack, size int) wire.Packet {
	e.Helper()
	packets := e.take()
	if len(packets) != 1 {
		e.Fatalf("the %s got %d packets, want 1", e.side, len(packets))
	}
	p := packets[0]
	gotAt, gotAck := e.offsets(p)
	if p.Flags&^wire.PSH != flags || gotAt != at || p.Has(wire.ACK) && gotAck != ack || !bytes.Equal(p.Payload, stream(at, size)) {
		e.Fatalf("the %s got [%s] at %d, ack %d, %d bytes; want [%s] at %d, ack %d, %d bytes of the stream",
			e.side, p.Flags, gotAt, gotAck, len(p.Payload), flags, at, ack, size)
	}
	return p
}

func (e *end) expectNothing() {
	e.Helper()
	if packets := e.take(); len(packets) > 0 {
		e.Fatalf("the %s got %d packets, first [%s]; want none", e.side, len(packets), packets[0].Flags)
	}
}

// got reports whether any waiting packet has one of the flags.
func (e *end) got(flags wire.Flags) bool {
	return slices.ContainsFunc(e.take(), func(p wire.Packet) bool { return p.Has(flags) })
}
