package stack

import (
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const finAck = wire.FIN | wire.ACK

func TestDataIsAcknowledgedAndSentOn(t *testing.T) {
	r := newRig(t).connect()
	seg := r.app.segment(wire.ACK, 0, 0, stream(0, 3000))
	seg.DSCP = 46
	r.app.send(seg)
	r.wait(slowAckDelay)
	r.app.expect(wire.ACK, 0, 3000, 0)
	if p := r.peer.expect(wire.ACK, 0, 0, 3000); p.DSCP != 46 || !p.Has(wire.PSH) {
		t.Errorf("DSCP %d, flags %s", p.DSCP, p.Flags)
	}
	r.peer.ack(3000)
	if _, timed := r.Serve(); r.Memory() != flowOverhead || !timed || r.flow().deadline.Sub(r.now) != keepaliveIdle-slowAckDelay {
		t.Errorf("idle, it holds %d bytes and wakes in %v", r.Memory(), r.flow().deadline.Sub(r.now))
	}
}

func TestFINIsAcknowledgedWhenTheOtherEndHas(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, stream(0, 10)))
	r.app.expect(wire.ACK, 0, 10, 0)
	r.peer.expect(finAck, 0, 0, 10)
	r.peer.ack(10)
	r.app.expectNothing()

	r.peer.send(r.peer.segment(finAck, 0, 11, nil))
	r.app.expect(finAck, 0, 11, 0)
	r.wantEnding()
	r.app.send(r.app.segment(wire.ACK, 11, 1, nil))
	r.peer.expect(wire.ACK, 11, 1, 0)
	r.wantEnding(nil)
}

func TestFINIsNotHeldUntilItsSenderGivesUp(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, nil))
	const step = maxFINHold / 100
	for range 99 {
		if r.wait(step); len(r.peer.take()) > 0 {
			r.peer.ack(0) // as another proxy does, which holds the FIN too
		}
	}
	r.wait(step - 1)
	if got := r.app.acknowledged(); got != 0 {
		t.Fatalf("%d acknowledged before the peer has", got)
	}
	r.wait(1)
	r.app.expect(wire.ACK, 0, 1, 0)
}

// acknowledged takes the waiting packets, and returns the most that one acknowledges.
func (e *end) acknowledged() (most int) {
	for _, p := range e.take() {
		_, ack := e.offsets(p)
		most = max(most, ack)
	}
	return most
}

func TestFINIsNotHeldLongOnASlowPath(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, stream(0, 7000)))
	for i, released := range []bool{false, false, false, true} {
		r.wait(maxFINHoldWhileDelivering / 4)
		r.app.take()
		r.peer.ack(1000 * (i + 1))
		if got := r.app.acknowledged(); (got == 7001) != released {
			t.Fatalf("after %d steps %d is acknowledged", i+1, got)
		}
	}
}

func TestRetriesIntoSilenceRefreshTheRoute(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 10)
	r.wait(slowAckDelay)
	r.app.take()
	r.wait(time.Second)
	r.app.expect(wire.ACK, -1, 10, 0)
}

func TestPeerThatMissesOurACKsRefreshesTheRoute(t *testing.T) {
	r := newRig(t).connect()
	r.peer.write(0, 20)
	r.app.ack(20)
	r.wait(time.Second)
	r.app.take()
	r.peer.write(0, 10)
	r.app.expect(wire.ACK, 0, 0, 10)
	r.peer.write(0, 10)
	r.app.expectNothing()
}

func TestStreamOutlivesTheSocketThatClosedIt(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, stream(0, 10)))
	r.wait(2 * time.Minute)
	r.app.send(r.app.segment(wire.RST, 11, 0, nil)) // in answer to a probe
	r.wait(2 * time.Minute)
	r.wantEnding()
	if r.peer.ack(11); r.peer.got(wire.RST) {
		t.Error("the peer was reset")
	}
	r.wantEnding(ErrVanished)
}

func TestFINWaitsForTheHoleBeforeIt(t *testing.T) {
	r := newRig(t).connect()
	r.peer.send(r.peer.segment(finAck, 10, 0, stream(10, 10)))
	r.app.expectNothing()
	r.peer.write(0, 10)
	r.app.expect(finAck, 0, 0, 20)
}

func TestHalfClosedFlowStillSendsSACK(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, nil))
	r.peer.take()
	r.peer.send(r.peer.segment(wire.ACK, 100, 1, stream(100, 50)))
	r.peer.wantSACK(r.peer.expect(wire.ACK, 1, 0, 0), 100, 150)
}

func (e *end) wantSACK(p wire.Packet, edges ...int) {
	e.Helper()
	var got []int
	for _, b := range p.SACK() {
		got = append(got, int(b.Start-e.isn-1), int(b.End-e.isn-1))
	}
	if !slices.Equal(got, edges) {
		e.Errorf("SACK %v, want %v", got, edges)
	}
}

func TestDuplicatesAreReported(t *testing.T) {
	r := newRig(t).connect()
	r.peer.write(0, 100)
	r.peer.write(200, 100)
	r.peer.take()
	r.peer.write(0, 50)
	r.peer.wantSACK(r.peer.expect(wire.ACK, 0, 100, 0), 0, 50, 200, 300)
	r.peer.write(200, 50)
	r.peer.wantSACK(r.peer.expect(wire.ACK, 0, 100, 0), 200, 250, 200, 300)

	r.peer.write(400, 100)
	r.peer.take()
	r.peer.write(200, 50)
	r.peer.wantSACK(r.peer.expect(wire.ACK, 0, 100, 0), 200, 250, 200, 300, 400, 500)
}

func TestResetFollowsTheDataBeforeIt(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 10)
	r.app.send(r.app.segment(wire.RST|wire.ACK, 10, 0, nil))
	r.peer.expect(wire.ACK, 0, 0, 10)
	r.peer.ack(10)
	r.peer.expect(wire.RST|wire.ACK, 10, 0, 0)
	r.wantEnding(resetBy(LAN))
}

func TestResetDoesNotWaitForAStalledReader(t *testing.T) {
	r := newRig(t).connect()
	r.app.window = 0
	r.app.ack(0)
	r.peer.send(r.peer.segment(finAck, 0, 0, stream(0, 10)))
	r.peer.send(r.peer.segment(wire.RST|wire.ACK, 11, 0, nil))
	r.wait(2 * abortPatience)
	got := r.app.take()
	if slices.ContainsFunc(got, func(p wire.Packet) bool { return p.Has(wire.FIN) }) || !got[len(got)-1].Has(wire.RST) {
		t.Error("want a reset, and no FIN after a cut stream")
	}
	r.wantEnding(resetBy(WAN))
}

func TestSilentPeerEndsInAReset(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 10)
	r.app.answerUntilReset(15*time.Minute, 10, 0)
	r.wantEnding()
	if !r.app.answerUntilReset(2*time.Minute, 10, 0) {
		t.Error("the application was not reset")
	}
	r.wantEnding(sender.ErrTimeout)
}

func TestKeepaliveIsAnsweredByTheOtherEnd(t *testing.T) {
	r := newRig(t).connect()
	for _, e := range [][2]*end{{r.app, r.peer}, {r.peer, r.app}} {
		asker, asked := e[0], e[1]
		asker.send(asker.segment(wire.ACK, -1, 0, nil))
		asked.expect(wire.ACK, -1, 0, 0)
		asker.expectNothing()
		asked.ack(0)
		asker.expect(wire.ACK, 0, 0, 0)
	}
}

func TestIdleFlowLivesWhileItsApplicationDoes(t *testing.T) {
	r := newRig(t).connect()
	for range 48 {
		r.wait(keepaliveIdle)
		r.app.expect(wire.ACK, -1, 0, 0)
		r.app.ack(0)
	}
	r.wantEnding()
	r.wait(keepaliveIdle + keepaliveProbes*keepaliveInterval)
	r.wantEnding(ErrVanished)
	r.peer.expectNothing()
}

func TestClosedSocketThatTimedOutFreesItsFlow(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, nil))
	r.peer.ack(1)
	r.peer.take()
	r.wait(keepaliveIdleAfterFIN)
	r.app.send(r.app.segment(wire.RST, 1, 0, nil))
	r.wantEnding(ErrVanished)
	r.peer.expectNothing()
}

func TestUnacceptableSegmentsChangeNothing(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	r.app.take()
	before := r.flow().Status()
	stale := r.peer.segment(finAck, 0, 1000, stream(7, 10))
	stale.TSVal -= 2
	for _, seg := range []wire.Segment{
		r.peer.segment(wire.RST, 1, 0, nil), r.peer.segment(wire.RST, 1<<20, 0, nil), r.peer.segment(wire.RST, -1, 0, nil),
		r.peer.segment(wire.SYN, 0, 0, nil), r.peer.segment(wire.FIN, 0, 0, stream(7, 10)),
		r.peer.segment(finAck, 1<<20, 1000, stream(7, 10)), r.peer.segment(finAck, -1<<20, 1000, stream(7, 10)),
		r.peer.segment(finAck, 0, 1001, stream(7, 10)), r.peer.segment(finAck, 0, -1, stream(7, 10)), stale,
	} {
		r.peer.send(seg)
		if r.app.expectNothing(); r.flow().Status() != before {
			t.Fatalf("%+v changed the flow to %+v", seg, r.flow().Status())
		}
	}
}

func TestUrgentPointerIsKept(t *testing.T) {
	r := newRig(t).connect()
	seg := r.app.segment(wire.ACK|wire.URG, 0, 0, stream(0, 4000))
	seg.Urgent = 2000
	r.app.send(seg)
	var got []uint16
	for _, p := range r.peer.take() {
		got = append(got, p.Urgent)
	}
	if want := []uint16{2000, 552, 0}; !slices.Equal(got, want) {
		t.Errorf("urgent pointers %v, want %v", got, want)
	}
}

// Small writes are merged into segments below the MSS, and each needs a pointer of its own.
func TestUrgentPointerIsKeptAmongSmallWrites(t *testing.T) {
	r := newRig(t).connect()
	shut := r.peer.segment(wire.ACK, 0, 0, nil)
	shut.Window = 0
	r.peer.send(shut)
	for at := 0; at < 1000; at += 100 {
		seg := r.app.segment(wire.ACK|wire.PSH|wire.URG, at, 0, stream(at, 100))
		seg.Urgent = uint16(1000 - at)
		r.app.send(seg)
	}
	r.peer.take()
	r.peer.ack(0)
	reached := 0
	for _, p := range r.peer.take() {
		at, _ := r.peer.offsets(p)
		if reached += len(p.Payload); len(p.Payload) != p.SegmentSize() || len(p.Payload) > 0 && at+int(p.Urgent) != 1000 {
			t.Errorf("%d bytes at %d, in segments of %d, have the pointer %d", len(p.Payload), at, p.SegmentSize(), p.Urgent)
		}
	}
	if reached != 1000 {
		t.Errorf("%d bytes were sent", reached)
	}
}

func TestMarkIsEchoedUntilCWR(t *testing.T) {
	r := newRig(t)
	r.policy.ECN = true
	r.peer.send(r.peer.syn(wire.SYN | wire.ECE | wire.CWR))
	r.app.expect(wire.SYN, -1, 0, 0)
	r.app.send(r.app.syn(wire.SYN | wire.ACK))
	r.peer.expect(wire.SYN|wire.ACK|wire.ECE, -1, 0, 0)
	for i, step := range []struct {
		ecn        wire.ECN
		flag, echo wire.Flags
	}{{wire.ECT0, 0, 0}, {wire.CE, 0, wire.ECE}, {wire.ECT0, 0, wire.ECE}, {wire.CE, wire.CWR, wire.ECE}, {wire.ECT0, wire.CWR, 0}} {
		seg := r.peer.segment(wire.ACK|step.flag, i, 0, stream(i, 1))
		seg.ECN = step.ecn
		r.peer.send(seg)
		r.peer.expect(wire.ACK|step.echo, 0, i+1, 0)
	}

	marked := r.peer.segment(wire.ACK, 5, 0, stream(5, 1))
	marked.ECN = wire.CE
	r.peer.send(marked)
	r.peer.send(r.peer.segment(wire.ACK|wire.CWR, 6, 0, nil)) // some stacks do not wait for data
	r.peer.take()
	r.peer.write(6, 1)
	r.peer.expect(wire.ACK, 0, 7, 0)
}

func TestTooBigMustQuoteDataInFlight(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 3000)
	r.peer.take()
	tooBig := func(at, mtu int) {
		r.flow().phase.receive(r.now, WAN, &wire.Packet{Kind: wire.TooBig, MTU: mtu, Segment: r.app.segment(0, at, 0, nil)})
		r.wake(r.flow())
		r.wait(0)
	}
	tooBig(3000, 1300)
	r.peer.expectNothing()
	tooBig(0, 1300)
	r.peer.expect(wire.ACK, 0, 0, 3000)
	if got := r.flow().Status(); got.MSS != 1248 || got.LossEvents != 0 {
		t.Errorf("MSS %d after %d loss events, want 1248 after none", got.MSS, got.LossEvents)
	}
	if tooBig(0, 68); r.flow().Status().MSS != 500 {
		t.Errorf("MSS %d, want the floor of 500", r.flow().Status().MSS)
	}
	r.peer.ack(3000)
	r.wait(10 * time.Minute)
	if r.app.write(3000, 10); r.flow().Status().MSS != 1448 {
		t.Errorf("MSS %d ten minutes later, want the full size tried again", r.flow().Status().MSS)
	}
}

// Some stacks send zero in the handshake, and their clock only afterwards.
func TestTimestampOfZeroIsNoReference(t *testing.T) {
	r := newRig(t)
	r.peer.options.TSVal = 0
	r.connect()
	r.peer.options.TSVal = 3 << 30
	r.peer.write(0, 10)
	r.app.expect(wire.ACK, 0, 0, 10)
}
