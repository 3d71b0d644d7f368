package stack

import (
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// push writes n bytes from offset at, as the last that the end has.
func (e *end) push(at, n int) { e.send(e.segment(wire.ACK|wire.PSH, at, 0, stream(at, n))) }

func (r *rig) wantNoDebt() {
	r.Helper()
	for side, d := range r.debts {
		if d.From != d.To {
			r.Errorf("the %s is owed %d bytes", Side(side), d.To-d.From)
		}
	}
}

func TestSmallWriteIsAcknowledgedByThePeer(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 10)
	r.peer.expect(wire.ACK, 0, 0, 10)
	r.wait(100 * time.Millisecond)
	r.app.expectNothing()
	r.wantNoDebt()
	r.peer.ack(10)
	r.app.expect(wire.ACK, 0, 10, 0)
}

func TestBurstIsAcknowledgedButForItsTail(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 7000)
	r.wait(slowAckDelay)
	r.app.expect(wire.ACK, 0, 7000-int(longTail), 0)
	r.peer.ack(6000)
	r.app.take()
	r.peer.ack(7000)
	r.app.expect(wire.ACK, 0, 7000, 0)
}

func TestRepeatedTailLetsTheApplicationUndoItsTimeout(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 7000)
	r.wait(150 * time.Millisecond)
	r.app.take()
	tail, first := 7000-int(longTail), r.app.options.TSVal
	r.app.options.TSVal += 150
	r.app.push(tail, int(longTail))
	if p := r.app.expect(wire.ACK, 0, tail+1, 0); p.TSEcr != first || len(p.SACK()) > 0 {
		t.Errorf("it echoes %d and reports %v; want the first copy's %d, and no block", p.TSEcr, p.SACK(), first)
	}
	r.peer.ack(1448)
	r.app.wantSACK(r.app.expect(wire.ACK, 0, 7000, 0), tail, 7000)
}

func TestPeersDataIsAcknowledgedByAQuietApplication(t *testing.T) {
	r := newRig(t).connect()
	r.wait(time.Second)
	r.peer.push(0, 3000)
	r.app.expect(wire.ACK, 0, 0, 3000)
	r.peer.expectNothing()
	r.app.ack(3000)
	r.peer.expect(wire.ACK, 0, 3000, 0)
	r.peer.push(3000, 3000)
	r.peer.expect(wire.ACK, 0, 6000, 0)
}

func TestResetCountsFromWhatWeAcknowledged(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 10)
	r.app.send(r.app.segment(wire.RST, 0, 0, nil)) // its socket has timed out, and this answers a probe
	r.wait(2 * abortPatience)
	r.wantEnding(resetBy(LAN))
}

func TestSilenceOpensTheWindowAndStopsAcknowledgments(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	r.wait(2 * time.Second)
	sent := r.app.take()
	if sent[len(sent)-1].Window == 0 {
		t.Fatal("the window stays shut")
	}
	r.app.write(at, 1448)
	if r.wait(time.Minute); r.app.acknowledged() > at {
		t.Error("more is acknowledged while the peer is silent")
	}
	r.peer.ack(1448)
	if got := r.app.acknowledged(); got != at+1448 {
		t.Errorf("%d is acknowledged once the peer is back, want %d", got, at+1448)
	}
}

func TestSilenceIsNotTakenForARoundTrip(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 10)
	r.wait(time.Second)
	r.app.push(0, 10)
	r.wait(time.Minute)
	r.app.take()
	r.peer.ack(10)
	p := r.app.take()[0]
	if _, ack := r.app.offsets(p); ack != 10 || p.TSEcr != 0 {
		t.Errorf("the acknowledgment of %d echoes %d", ack, p.TSEcr)
	}
	r.app.options.TSVal += 60_000
	r.app.push(10, 10)
	r.peer.ack(20)
	if p := r.app.expect(wire.ACK, 0, 20, 0); p.TSEcr != r.app.options.TSVal {
		t.Errorf("the next echoes %d, want %d", p.TSEcr, r.app.options.TSVal)
	}
}

func TestApplicationDecidesWhenToGiveUp(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(wire.ACK|wire.PSH, 0, 0, stream(0, 10)))
	for range 60 {
		r.wait(2 * time.Minute)
		r.app.push(0, 10)
	}
	r.wantEnding()
	r.wait(20 * time.Minute)
	if r.wantEnding(sender.ErrTimeout); r.app.got(wire.RST) {
		t.Error("the application was reset")
	}
}

func TestFINIsHeldWhileThePeerIsSilent(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, nil))
	if r.wait(10 * maxFINHold); r.app.acknowledged() != 0 {
		t.Error("the FIN was acknowledged")
	}
}

func TestKeepaliveIsAnsweredWhileWeHoldItsSendersData(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 10)
	r.wait(20 * time.Second)
	r.app.take()
	r.app.send(r.app.segment(wire.ACK, 9, 0, nil))
	r.app.expect(wire.ACK, 0, 10, 0)
}

func TestSilentFlowThatIsOwedNothingIsGivenBack(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.peer.ack(6000)
	r.app.push(6000, 10)
	r.wait(5 * time.Second)
	r.wantEnding(LeftSilence)
}

func TestAnswerToRelayedDataIsNoRoundTrip(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	r.wait(time.Minute)
	r.app.write(1000, 400)
	r.peer.ack(1000)
	r.wait(time.Millisecond)
	r.peer.ack(1400)
	if got := r.flow().Status(); got.Sent != 1400 || got.MinRTT != 100*time.Millisecond {
		t.Errorf("%d of 1400 bytes were carried, and the least RTT is %v", got.Sent, got.MinRTT)
	}
}

func TestBlockedFINTimesOutOnceThePeerIsSilent(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, stream(0, 7000)))
	r.peer.stopReading()
	r.peer.window = 0xffff
	r.peer.ack(4000)
	r.wait(time.Minute)
	sent := r.app.take()
	if !slices.ContainsFunc(sent, func(p wire.Packet) bool { return p.Window > 0 && p.Seq == r.app.otherISN+1 }) {
		t.Error("the window stays shut")
	}
	r.app.send(r.app.segment(finAck, 7000, 0, nil))
	r.app.expect(wire.ACK, -1, 7000, 0) // a probe, which is no answer
}

func TestOnlyAStreamPastOurWindowCancelsADebt(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 7000)
	r.wait(5 * time.Second)
	for i := range 5 {
		r.app.write((1+i)*100_000, 1)
		r.app.send(r.app.segment(0, 7000+i*60_000, 0, stream(7000+i*60_000, 60_000)))
	}
	r.wait(time.Second)
	r.wantEnding()
	for i := range 5 {
		r.app.write(500_001+i*60_000, 60_000)
	}
	r.wait(time.Second)
	r.wantEnding(LeftDetour)
}

func TestLastSegmentAcknowledgesNothingNew(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 7000)
	r.flow().Leave(LeftStop)
	r.wait(0)
	r.now = r.now.Add(slowAckDelay)
	if reset := r.flow().Abort(nil); reset || r.app.acknowledged() > 0 {
		t.Error("a flow that was owed nothing is not given back as it was")
	}
}

func TestResetWithinHeldDataIsChallenged(t *testing.T) {
	r := newRig(t).connect()
	r.wait(time.Second)
	r.peer.push(0, 30_000)
	r.peer.send(r.peer.segment(wire.RST, 12_345, 0, nil))
	if state := r.flow().Status().State; state != Established {
		t.Errorf("the flow is in state %d", state)
	}
}

func TestOutageAfterTheTailIsReleasedEndsInAReset(t *testing.T) {
	r := newRig(t).connect()
	r.app.push(0, 7000)
	r.wait(150 * time.Millisecond)
	r.app.push(7000-int(longTail), int(longTail))
	r.peer.ack(1448)
	if !r.app.answerUntilReset(20*time.Minute, 7000, 0) {
		t.Error("the application was not reset")
	}
	r.wantEnding(sender.ErrTimeout)
}
