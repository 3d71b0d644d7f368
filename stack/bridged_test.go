package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// unrouted returns a rewritten flow that has delivered 1000 bytes, and then lost its route.
func unrouted(t *testing.T) *rig {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	r.flow().Leave(LeftPolicy)
	r.wait(100 * time.Millisecond)
	r.peer.ack(1000)
	r.wait(100 * time.Millisecond)
	r.written = [2][]wire.Packet{}
	return r
}

func TestRewrittenFlowWithoutARouteIsOnlyBridged(t *testing.T) {
	r := unrouted(t)
	r.wait(24 * time.Hour)
	r.app.window = 3200
	for at := 1000; at < 10_000; at += 1000 {
		r.app.write(at, 1000)
		r.app.expectNothing()
		if p := r.peer.expect(wire.ACK, at, 0, 1000); p.Window != 100 {
			t.Fatalf("3200 << 7 went on as %d << %d", p.Window, windowScale)
		}
		r.peer.ack(at + 1000)
		r.app.expect(wire.ACK, 0, at+1000, 0)
	}
	if got := r.flow().Status(); got.Stage != Bridged || got.Sent != 1000 || r.debts != [2]Debt{} {
		t.Errorf("stage %d, %d bytes carried, debts %v", got.Stage, got.Sent, r.debts)
	}
}

func TestBridgedFlowThatItsHostFragmentsIsGivenBack(t *testing.T) {
	r := unrouted(t)
	r.Receive(LAN, r.app.fragmentFrames(1, 'a')[0])
	r.wantEnding(LeftDetour)
}

func TestBridgedFlowIsSplitWhenItsRouteReturns(t *testing.T) {
	r := unrouted(t)
	if err := r.flow().SetPolicy(r.policy); err != nil {
		t.Fatal(err)
	}
	at := 1000
	for ; r.splits < 2 && at < 10_000; at += 1000 {
		r.app.options.TSEcr = r.peer.options.TSVal
		r.app.write(at, 1000)
		r.peer.options.TSVal++
		r.peer.ack(at + 1000)
	}
	if got := r.flow().Status(); got.Stage != Split || got.Sent != 2000 {
		t.Errorf("at %d the stage is %d, and %d bytes count as carried, want 2000", at, got.Stage, got.Sent)
	}
	r.wantEnding()
}

func TestBridgedFlowEnds(t *testing.T) {
	fin := func(e *end, at, ack int) { e.send(e.segment(wire.ACK|wire.FIN, at, ack, nil)) }
	for name, c := range map[string]struct {
		event func(r *rig)
		after time.Duration
		want  error
	}{
		"a stop":         {func(r *rig) { r.Drain() }, 0, LeftStop},
		"a reset":        {func(r *rig) { r.peer.send(r.peer.segment(wire.RST, 0, 0, nil)) }, 4 * time.Second, LeftClosing},
		"both FINs":      {func(r *rig) { fin(r.app, 1000, 0); fin(r.peer, 0, 1001) }, 4 * time.Second, nil},
		"one FIN":        {func(r *rig) { fin(r.app, 1000, 0) }, 11 * time.Minute, LeftQuiet},
		"a stray reset":  {func(r *rig) { r.peer.send(r.peer.segment(wire.RST, 1<<30, 0, nil)); r.peer.ack(1000) }, 8 * 24 * time.Hour, LeftQuiet},
		"a late SYN-ACK": {func(r *rig) { r.peer.send(r.peer.syn(wire.SYN | wire.ACK)) }, 8 * 24 * time.Hour, LeftQuiet},
		"no word":        {func(*rig) {}, 8 * 24 * time.Hour, LeftQuiet},
	} {
		t.Run(name, func(t *testing.T) {
			r := unrouted(t)
			c.event(r)
			if r.wait(c.after / 2); c.after > 0 {
				r.wantEnding()
			}
			r.wait(c.after / 2)
			r.wantEnding(c.want)
		})
	}
}

func TestFlowThatWasAlreadyLeavingIsBridged(t *testing.T) {
	r := newRig(t).connect()
	r.flow().Leave(LeftMemory)
	r.flow().Leave(LeftPolicy)
	r.wait(time.Second)
	if r.wantEnding(); r.flow().Status().Stage != Bridged {
		t.Errorf("its stage is %d", r.flow().Status().Stage)
	}
}

func TestStopOverrulesABridgeThatIsNotYetBuilt(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	r.flow().Leave(LeftPolicy)
	r.Drain()
	r.wait(100 * time.Millisecond)
	r.peer.ack(1000)
	r.wait(100 * time.Millisecond)
	r.wantEnding(LeftPolicy)
}
