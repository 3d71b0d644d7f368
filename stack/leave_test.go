package stack

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// join has the engine join a connection whose handshake it did not see.
func (r *rig) join() *rig {
	agreement := agreeOn(&r.app.options, &r.peer.options)
	agreement.RTT, r.policy.Always = 100*time.Millisecond, false
	if !r.Join(r.id(), LAN, agreement, r.policy) {
		r.Fatalf("not joined: %v", r.Declined())
	}
	return r
}

// joinAndSplit leaves 1000 bytes of an upload unacknowledged, from offset 5000.
func (r *rig) joinAndSplit() *rig {
	r.join().app.write(4000, 1500)
	r.peer.ack(5000)
	r.app.echoNewer()
	r.app.write(5500, 500)
	r.wait(slowAckDelay)
	r.written = [2][]wire.Packet{}
	return r
}

// echoNewer has the end show that it has had a later packet than the other's first.
func (e *end) echoNewer() { e.options.TSEcr = 1 << 20 }

func TestDownloadWhoseAcknowledgmentsAreLostIsNotSplit(t *testing.T) {
	r := newRig(t).join()
	for at := 0; at < 5000; at += 1000 {
		r.peer.write(at, 1000)
		r.app.ack(at + 1000)
	}
	r.wait(300 * time.Millisecond)
	r.peer.write(0, 1000)
	if r.wantEnding(LeftDoubt); r.splits > 0 {
		t.Error("it was split")
	}
}

func TestJoinSplitsOnceAllInFlightIsCopied(t *testing.T) {
	r := newRig(t).join()
	r.app.write(5000, 1000)
	r.peer.expect(wire.ACK, 5000, 0, 1000)
	r.peer.ack(4000) // some of what went direct is still on its way
	r.app.expect(wire.ACK, 0, 4000, 0)
	r.app.write(6000, 1000)
	if r.app.expectNothing(); r.flow().Status().Stage != Attended {
		t.Fatal("split with data in flight that it could not resend")
	}
	r.peer.ack(5500)
	r.app.echoNewer()
	r.written = [2][]wire.Packet{}

	r.app.write(7000, 1000)
	r.wait(slowAckDelay)
	r.app.expect(wire.ACK, 0, 8000, 0)
	r.peer.expect(wire.ACK, 7000, 0, 1000)
	r.wait(time.Second)
	resent := r.peer.take()
	if at, _ := r.peer.offsets(resent[len(resent)-1]); at != 5500 {
		t.Errorf("the timeout resends from %d, want the copy from 5500", at)
	}
}

func TestFlightThatWasTooBigIsLeftToItsWriter(t *testing.T) {
	r := newRig(t).join()
	r.app.write(4000, 5000)
	r.peer.ack(5000)
	r.app.echoNewer()
	frame := frameOf(r.app.segment(wire.ACK, 5000, 0, nil))
	r.flow().receive(r.now, WAN, &wire.Packet{Kind: wire.TooBig, MTU: 1300, Frame: frame})
	if r.app.write(9000, 1000); r.splits > 0 {
		t.Fatal("it was split with that flight lost")
	}
	r.peer.ack(9000)
	if r.app.write(10_000, 1000); r.splits != 1 {
		t.Error("it is not split afterwards")
	}
}

// On a gateway, the application may have heard of a route's MTU long before.
func TestJoinKeepsTheWritersSegmentSize(t *testing.T) {
	const size = 1228
	r := newRig(t).join()
	r.app.write(0, size)
	r.peer.ack(1)
	r.app.echoNewer()
	r.app.send(r.app.segment(wire.ACK|wire.PSH, size, 0, stream(size, 400)))
	if r.peer.take(); r.splits != 1 {
		t.Fatal("it is not split")
	}
	r.wait(time.Second)
	largest := 0
	for _, p := range r.peer.take() {
		largest = max(largest, p.SegmentSize())
	}
	if largest != size {
		t.Errorf("it resends segments of %d bytes, want %d", largest, size)
	}
}

func TestJoinDoesNotPassOnThePeersWholeWindow(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.app.write(6000, 1000)
	r.wait(slowAckDelay)
	if shown := cc.Bytes(r.app.expect(wire.ACK, 0, 7000, 0).Window) << r.app.options.WindowScale; shown == 0 || shown > minCapacity {
		t.Errorf("the application is shown %d bytes, want at most %d", shown, minCapacity)
	}
	// What it had been promised is still taken.
	const promised = 8 * int(minCapacity)
	for at := 7000; at < 7000+promised; at += 1024 {
		r.app.write(at, 1024)
	}
	r.wait(slowAckDelay)
	acks := r.app.take()
	if _, ack := r.app.offsets(acks[len(acks)-1]); ack != 7000+promised {
		t.Errorf("%d bytes are acknowledged, want %d", ack, 7000+promised)
	}
}

// By the handshake's round trip the path would seem fast, and we would take seconds of data.
func TestJoinOnASlowLinkTakesLittleAhead(t *testing.T) {
	r := newRig(t)
	agreement := agreeOn(&r.app.options, &r.peer.options)
	agreement.RTT, r.policy.Always = 10*time.Millisecond, false
	r.Join(r.id(), LAN, agreement, r.policy)
	r.app.write(4000, 1000)
	r.wait(400 * time.Millisecond)
	r.peer.ack(5000)
	r.app.echoNewer()
	r.app.write(5000, 1000)
	r.wait(slowAckDelay)
	acks := r.app.take()
	if shown := int(acks[len(acks)-1].Window) << r.app.options.WindowScale; r.splits != 1 || shown > slowSegments*1460 {
		t.Errorf("after %d splits the application is shown %d bytes", r.splits, shown)
	}
	if got := r.flow().Status().MinRTT; got != agreement.RTT {
		t.Errorf("the least RTT is %v, want the handshake's", got)
	}
}

// 25 segments in 100 ms would be a fast path, but none of them has arrived yet.
func TestJoinDoesNotTakeItsFlightForThePathsRate(t *testing.T) {
	for segments, wantSlow := range map[int]bool{25: true, 60: false} {
		r := newRig(t).join()
		r.app.write(0, 1000)
		r.wait(100 * time.Millisecond)
		for i := 1; i < segments; i++ {
			r.app.write(i*1448-448, 1448)
		}
		r.peer.ack(1000)
		r.app.echoNewer()
		r.app.write(segments*1448-448, 1448)
		r.wait(slowAckDelay)
		acks := r.app.take()
		if shown := int(acks[len(acks)-1].Window) << r.app.options.WindowScale; r.splits != 1 || shown <= slowSegments*1460 != wantSlow {
			t.Errorf("after %d splits with %d segments in flight, the application is shown %d bytes", r.splits, segments, shown)
		}
	}
}

func TestJoinedFlowIsForgottenThoughTheApplicationsFINWentBy(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.flow().policy.Always = true
	r.app.write(6000, 1000)
	r.peer.send(r.peer.segment(finAck, 0, 7000, nil))
	r.app.send(r.app.segment(wire.ACK, 7000, 1, nil))
	r.app.take()
	r.wait(keepaliveIdleAfterFIN)
	r.app.expect(wire.ACK, 0, 7000, 0)
	r.app.send(r.app.segment(wire.RST, 7000, 0, nil))
	if r.flow() != nil {
		t.Error("the flow outlives the application's socket")
	}
}

func TestAttendedFlowThatDoesNotGetThroughIsGivenBack(t *testing.T) {
	r := newRig(t).join()
	r.app.write(5000, 1000)
	r.wait(attendedPatience + 300*time.Millisecond)
	r.wantEnding(LeftDoubt)
}

func TestLeaveWaitsForWhatIsOwed(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.app.write(6000, 100)
	r.flow().Leave(LeftStop)
	r.wait(0)
	if p := r.app.expect(wire.ACK, 0, 6000, 0); int(p.Window)<<7 > 100+initialWindow*1448 {
		t.Errorf("the application may still send %d", int(p.Window)<<7)
	}
	r.wait(150 * time.Millisecond)
	r.wantEnding()
	r.written = [2][]wire.Packet{}

	r.peer.window = 321
	r.peer.ack(6100)
	r.wantEnding(LeftStop)
	if p := r.app.expect(wire.ACK, 0, 6100, 0); p.Window != 321 {
		t.Errorf("the application is left with window %d, want the peer's", p.Window)
	}
}

// The peer answers only the fourth packet after the stop. Backed off, that would take minutes.
func TestStopOutlastsAFewLostPackets(t *testing.T) {
	for name, stall := range map[string]func(*rig){
		"in an outage": func(*rig) {},
		"at a shut window, whose opening is lost": func(r *rig) {
			r.peer.window = 0
			r.peer.ack(3000)
			r.app.write(3000, 3000)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).connect()
			r.app.write(0, 3000)
			stall(r)
			r.wait(20 * time.Second)
			r.peer.window = 0xffff
			r.peer.take()
			r.Drain()
			tries, sent := 0, 0
			for stop := r.now; r.flow() != nil; r.wait(50 * time.Millisecond) {
				if r.now.Sub(stop) > 6*time.Second {
					t.Fatalf("still draining, after %d tries", tries)
				}
				packets := r.peer.take()
				for _, p := range packets {
					at, _ := r.peer.offsets(p)
					sent = max(sent, at+len(p.Payload), 3000)
				}
				if tries += min(len(packets), 1); tries > 3 && len(packets) > 0 {
					r.peer.ack(sent)
				}
			}
			if r.wantEnding(LeftStop); tries < 4 {
				t.Errorf("it left after %d tries, with nothing delivered", tries)
			}
		})
	}
}

func TestLeaveShutsTheWindowAfterAnEndsLastWords(t *testing.T) {
	r := newRig(t).connect()
	r.app.stopReading()
	r.app.write(0, 1000)
	r.flow().Leave(LeftStop)
	r.wait(0)
	r.peer.take()
	if got := r.peer.fill(0, 1000); got < 8000 || got > initialWindow*1448 {
		t.Errorf("the peer could send %d bytes more", got)
	}
}

// Linux would count a long wait at a shut window against the user timeout.
func TestSlowLeaveLetsTheWriterSendNowAndThen(t *testing.T) {
	const step = 100 * time.Millisecond
	const rate = 3000 // bytes in a step
	const backlog = 150_000
	r, written := newRig(t).joinAndSplit(), 6000
	for ; written < backlog; written += 1000 {
		r.app.write(written, 1000) // within the window that the peer had promised
	}
	r.flow().Leave(LeftStop)
	began, wroteAt, sent, delivered := r.now, r.now, 6000, 5000
	for r.flow() != nil {
		for _, p := range r.peer.take() {
			at, _ := r.peer.offsets(p)
			sent = max(sent, at+len(p.Payload))
		}
		delivered = min(delivered+rate, sent)
		r.peer.ack(delivered)
		r.wait(step)
		if acks := r.app.take(); len(acks) > 0 && r.flow() != nil {
			last := acks[len(acks)-1]
			if _, ack := r.app.offsets(last); ack+int(last.Window)<<7-written >= 1448 {
				r.app.write(written, 1448)
				written, wroteAt = written+1448, r.now
			}
		}
		if r.now.Sub(wroteAt) > 2*time.Second {
			t.Fatalf("the window has been shut for 2 s, with %d of %d bytes delivered", delivered, written)
		}
	}
	r.wantEnding(LeftStop)
	if took, least := r.now.Sub(began), backlog/rate*step; took > least*5/4 {
		t.Errorf("leaving took %v, and the backlog alone takes %v", took, least)
	}
}

func TestLeaveWaitsUntilHeldDataIsSent(t *testing.T) {
	r := newRig(t).connect()
	r.wait(time.Second)
	r.peer.write(0, 40_000)
	r.flow().Leave(LeftStop)
	r.wait(150 * time.Millisecond)
	r.wantNoDebt()
	r.wantEnding()
}

func TestLeaveWaitsForTheHoleBeforeSACKedData(t *testing.T) {
	r := newRig(t).connect()
	r.peer.write(1000, 1000)
	r.flow().Leave(LeftStop)
	r.wait(300 * time.Millisecond)
	r.wantEnding()
	r.peer.write(0, 1000)
	r.app.ack(2000)
	r.wantEnding(LeftStop)
}

func TestQuietFlowIsGivenBack(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.peer.ack(6000)
	r.wait(quietSpan - time.Second)
	r.wantEnding()
	r.wait(2 * time.Second)
	r.wantEnding(LeftQuiet)
}

func TestDebtIsRecordedBeforeItIsAcknowledged(t *testing.T) {
	r := newRig(t).joinAndSplit()
	from := uint32(r.app.isn) + 1
	r.config.Devices[LAN] = deviceFunc(func() {
		if want := (Debt{from + 5000, from + 6100}); r.debts[WAN] != want {
			t.Errorf("the debt is %v as the acknowledgment leaves, want %v", r.debts[WAN], want)
		}
	})
	r.app.write(6000, 100)
	r.wait(slowAckDelay)
	if r.peer.ack(6100); r.debts[WAN].From != r.debts[WAN].To {
		t.Errorf("the debt is %v once all is delivered", r.debts[WAN])
	}
	r.config.Devices[LAN] = recorder{&r.written[LAN]}
}

type deviceFunc func()

func (f deviceFunc) Write([][]byte) error {
	f()
	return nil
}

func TestRewrittenWindowIsRescaledWhileAttended(t *testing.T) {
	r := newRig(t).connect()
	agreement := r.flow().Agreement()
	r.flow().Leave(LeftStop)
	r.wait(0)
	stored, _ := agreement.AppendBinary(nil)
	var restored Agreement
	if err := restored.UnmarshalBinary(stored); err != nil || restored != agreement || !restored.Rewritten() {
		t.Fatalf("%+v was restored as %+v: %v", agreement, restored, err)
	}
	r.Join(r.id(), LAN, restored, r.policy)
	r.written = [2][]wire.Packet{}
	r.app.window = 3200
	r.app.ack(0)
	if p := r.peer.expect(wire.ACK, 0, 0, 0); p.Window != 100 {
		t.Errorf("3200 << 7 went on as %d << %d", p.Window, windowScale)
	}
}

func TestAgree(t *testing.T) {
	const tcpAt, flagsAt = wire.OffloadSize + 20, 13
	r := newRig(t)
	for name, c := range map[string]struct {
		change  func(synAck []byte)
		ok, ecn bool
	}{
		"plain":        {func([]byte) {}, true, false},
		"ECN":          {func(h []byte) { h[flagsAt] |= byte(wire.ECE) }, true, true},
		"Accurate ECN": {func(h []byte) { h[flagsAt] |= byte(wire.CWR) }, false, false},
		"no SACK":      {func(h []byte) { h[24], h[25] = 1, 1 }, false, false},
		"MPTCP":        {func(h []byte) { h[26] = 30 }, false, false},
	} {
		synAck := frameOf(r.peer.syn(wire.SYN | wire.ACK))[tcpAt:]
		c.change(synAck)
		a, err := Agree(frameOf(r.app.syn(wire.SYN))[tcpAt:], synAck, time.Second)
		if (err == nil) != c.ok || a.ends[WAN].ecn != c.ecn || a.Rewritten() {
			t.Errorf("%s: %+v, %v", name, a, err)
		}
	}
}

type faultyLaw struct{}

func (faultyLaw) Increase(w, _ float64, _ cc.Ack) float64 { return w }
func (faultyLaw) Decrease(float64, cc.Congestion) float64 { panic("a bug in one algorithm") }

func TestPanicEndsOnlyItsFlow(t *testing.T) {
	_ = cc.Register(cc.Algorithm{Name: "faulty", NewLaw: func(cc.Values) cc.Law { return faultyLaw{} }}) // once is enough
	r := newRig(t).connect()
	app, peer := r.app, r.peer
	r.usePort(40001)
	r.policy.Congestion.Algorithm = "faulty"
	r.connect().app.write(0, 5000)
	r.wait(2 * time.Second)
	if len(r.endings) != 1 || !errors.Is(r.endings[0], ErrPanic) || !strings.Contains(r.endings[0].Error(), "faultyLaw.Decrease") {
		t.Fatalf("the flows' endings are %v", r.endings)
	}
	if !r.app.got(wire.RST) || !r.peer.got(wire.RST) {
		t.Error("its ends were not reset")
	}
	app.write(0, 10)
	peer.expect(wire.ACK, 0, 0, 10)
}

// An end may read only once it has written, so shutting its window could deadlock.
func TestEndThatDoesNotReadMayWriteWhileWeLeave(t *testing.T) {
	r := newRig(t).connect()
	r.peer.stopReading()
	r.app.write(0, 1000)
	r.peer.write(0, 10)
	r.flow().Leave(LeftStop)
	r.wait(time.Second)
	if sent := r.peer.take(); sent[len(sent)-1].Window == 0 {
		t.Error("the peer's window stays shut")
	}
}

func TestJoinThatBeginsWithARetransmissionSplits(t *testing.T) {
	r := newRig(t).join()
	r.app.write(0, 1000)
	r.app.echoNewer()
	for at := 10_000; at < 40_000 && r.splits == 0; at += 1000 {
		r.app.write(at, 1000)
		r.peer.ack(at - 9000) // ten segments are always in flight
	}
	if r.splits != 1 {
		t.Error("it is never split")
	}
}

// The copy would seem to hold all in flight, and the peer's later acknowledgments to be false.
func TestJoinHeedsSACKsFromBeforeTheWriterIsHeard(t *testing.T) {
	r := newRig(t).join()
	sack := r.peer.segment(wire.ACK, 0, 0, nil)
	sack.PrependSACK(wire.Block{Start: r.app.isn + 1 + 5000, End: r.app.isn + 1 + 400_000})
	r.peer.send(sack)
	r.flow().phase.(*attended).reached = [2]bool{true, true} // as on a familiar path
	r.app.write(0, 1000)
	if r.app.write(1000, 1000); r.splits > 0 {
		t.Fatal("it was split while the application filled a hole")
	}
	r.peer.ack(400_000)
	r.app.write(400_000, 1000)
	if r.app.write(401_000, 1000); r.splits != 1 {
		t.Error("it is not split afterwards")
	}
}

func TestStrayAcknowledgmentDoesNotShapeASplit(t *testing.T) {
	r := newRig(t).join()
	r.app.ack(0)
	r.peer.ack(1 << 29)
	r.app.echoNewer()
	r.peer.echoNewer()
	for at := 0; at < 20_000; at += 1000 {
		r.app.take()
		r.peer.write(at, 1000)
		r.app.expect(wire.ACK, at, 0, 1000)
		r.app.ack(at + 1000)
	}
}

func TestUnacknowledgedFINDoesNotHoldUpALeave(t *testing.T) {
	r := newRig(t).connect()
	r.app.send(r.app.segment(finAck, 0, 0, nil))
	r.flow().Leave(LeftStop)
	r.wait(200 * time.Millisecond)
	r.wantEnding(LeftStop)
}

func TestHandshakeWithALostSYNGivesNoRoundTrip(t *testing.T) {
	r := newRig(t)
	agreement := agreeOn(&r.app.options, &r.peer.options)
	agreement.RTT = 1100 * time.Millisecond
	r.Join(r.id(), LAN, agreement, r.policy)
	r.app.write(4000, 1500)
	r.peer.ack(5000)
	r.app.echoNewer()
	r.app.write(5500, 500)
	r.wait(100 * time.Millisecond)
	r.peer.ack(6000)
	if got := r.flow().Status(); got.Stage != Split || got.SmoothedRTT != 100*time.Millisecond {
		t.Errorf("stage %d with an RTT of %v, want a split flow of 100ms", got.Stage, got.SmoothedRTT)
	}
}

// What we saw may have been a retransmission, whose original was about to be acknowledged.
func TestFlightThatWasTakenOverDoesNotLowerTheLeastRTT(t *testing.T) {
	r := newRig(t).joinAndSplit()
	r.peer.ack(5500)
	if got := r.flow().Status().MinRTT; got != 100*time.Millisecond {
		t.Errorf("the least RTT is %v, want the handshake's 100ms", got)
	}
	r.wait(50 * time.Millisecond)
	r.peer.ack(6000)
	if got, want := r.flow().Status().MinRTT, 50*time.Millisecond+slowAckDelay; got != want {
		t.Errorf("the least RTT is %v after our own data, want %v", got, want)
	}
}
