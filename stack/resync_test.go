package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// resynced returns a flow that has passed 1000 bytes on, and then been told that
// its packets went round it.
func resynced(t *testing.T) *rig {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	r.flow().Resync()
	r.wait(0)
	r.written = [2][]wire.Packet{}
	return r
}

func TestStreamGoesOnAfterDataThatWentDirect(t *testing.T) {
	r := resynced(t)
	r.peer.ack(500_000)
	r.app.expect(wire.ACK, 0, 500_000, 0)
	r.app.write(500_000, 700)
	r.peer.expect(wire.ACK, 500_000, 0, 700)
	r.peer.ack(500_700)
	if got := r.flow().Status(); got.Sent != 1700 || got.Undelivered[WAN] != 0 {
		t.Errorf("%d bytes count as carried and %d as undelivered, want 1700 and 0", got.Sent, got.Undelivered[WAN])
	}
}

func TestBothStreamsCatchUp(t *testing.T) {
	r := resynced(t)
	r.peer.send(r.peer.segment(wire.ACK, 900_000, 500_000, nil))
	r.app.send(r.app.segment(wire.ACK, 500_000, 900_000, nil))
	r.written = [2][]wire.Packet{}
	r.peer.send(r.peer.segment(wire.ACK, 900_000, 500_000, stream(900_000, 10)))
	r.app.expect(wire.ACK, 900_000, 500_000, 10)
}

func TestFINThatWaitedBehindDirectDataIsPassedOn(t *testing.T) {
	r := resynced(t)
	r.app.send(r.app.segment(wire.ACK|wire.FIN, 5000, 0, nil))
	r.peer.ack(5000)
	r.peer.expect(wire.ACK|wire.FIN, 5000, 0, 0)
}

func TestEndsAreAskedWhereTheyStandUntilTheyAnswer(t *testing.T) {
	r := newRig(t).connect()
	r.flow().Resync()
	r.wait(2 * time.Second)
	if len(r.app.take()) < 2 || len(r.peer.take()) < 2 {
		t.Fatal("a lost probe is not repeated")
	}
	r.app.ack(0)
	r.peer.ack(0)
	r.wait(time.Minute)
	r.app.expectNothing()
	r.peer.expectNothing()
}

func TestOnlyWhatCanHaveGoneDirectIsSkipped(t *testing.T) {
	r := resynced(t)
	r.peer.window = 100 // 12,800 bytes
	r.wait(2 * time.Second)
	r.peer.ack(1000)
	r.peer.ack(20_000)
	if got := r.flow().phase.(*connection).legs[LAN].in.received; got != 1000 {
		t.Errorf("an acknowledgment past the peer's window moved the stream to %d", got)
	}
	r.app.take()
	r.peer.ack(13_000)
	r.app.expect(wire.ACK, 0, 13_000, 0)
}

// A route can take packets round the proxy and back without anybody telling it.
func TestDetourIsFoundFromTheAcknowledgments(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	for range 20 {
		if r.wait(100 * time.Millisecond); len(r.peer.take()) > 0 {
			r.peer.ack(60_000)
		}
		if len(r.app.take()) > 0 {
			r.app.send(r.app.segment(wire.ACK, 60_000, 0, nil))
		}
	}
	if got := r.flow().phase.(*connection).legs[LAN].in.received; got != 60_000 {
		t.Errorf("the stream stands at %d", got)
	}
	if got := r.flow().Status(); got.Timeouts == 0 || got.Congestion.Window < 10*got.MSS {
		t.Errorf("after %d needless timeouts the window is %d", got.Timeouts, got.Congestion.Window)
	}
}

func TestFlowWhoseWriterStaysRoundUsIsGivenBack(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 1000)
	for range 20 {
		if r.wait(100 * time.Millisecond); len(r.peer.take()) > 0 {
			r.peer.ack(60_000)
		}
	}
	r.wantEnding(LeftDetour)
}

// detouredDownload has the peer's packets go round us, while it lacks an upload of the returned size.
func detouredDownload(t *testing.T) (r *rig, uploaded, downloaded int) {
	r = newRig(t).connect()
	uploaded = r.app.fill(0, 1448)
	for downloaded < 9*60_000 {
		downloaded += 60_000
		r.app.send(r.app.segment(wire.ACK, uploaded, downloaded, nil))
		r.wait(100 * time.Millisecond)
	}
	return r, uploaded, downloaded
}

func TestDetouredStreamKeepsItsAcknowledgments(t *testing.T) {
	r, uploaded, downloaded := detouredDownload(t)
	r.wait(5 * time.Second)
	for range 10 {
		r.peer.take()
		downloaded += 60_000
		r.app.send(r.app.segment(wire.ACK, uploaded, downloaded, nil))
		r.peer.expect(wire.ACK, uploaded, downloaded, 0)
		r.peer.expectNothing()
	}
}

// The peer would refuse a sweep whose acknowledgment was a window old.
func TestSweepOfADetourIsPromptAndUpToDate(t *testing.T) {
	r, uploaded, downloaded := detouredDownload(t)
	r.peer.take()
	reached := 0
	for range 30 {
		downloaded += 600_000
		r.app.send(r.app.segment(wire.ACK, uploaded, downloaded, nil))
		r.wait(100 * time.Millisecond)
		for _, p := range r.peer.take() {
			if start, ack := r.peer.offsets(p); len(p.Payload) > 0 {
				if reached = max(reached, start+len(p.Payload)); ack != downloaded {
					t.Fatalf("a segment acknowledges %d of %d", ack, downloaded)
				}
			}
		}
	}
	if reached != uploaded {
		t.Errorf("in three seconds the sweep reached %d of %d", reached, uploaded)
	}
}

func TestForgedAcknowledgmentsAreContradicted(t *testing.T) {
	r := newRig(t).connect()
	for range 50 {
		r.peer.ack(60_000)
		r.peer.take()
		if r.wait(100 * time.Millisecond); len(r.peer.take()) > 0 {
			r.peer.ack(0)
		}
	}
	r.app.expectNothing()
}

// splitInARetransmission has been joined after a needless timeout. Nothing shows
// that the application had sent more than it now repeats.
func splitInARetransmission(t *testing.T) *rig {
	r := newRig(t).join()
	r.app.write(0, 1000)
	r.peer.ack(1000)
	r.app.echoNewer()
	if r.app.write(1000, 1000); r.splits != 1 {
		t.Fatal("it is not split")
	}
	r.wait(slowAckDelay)
	r.written = [2][]wire.Packet{}
	return r
}

func TestDataFromBeforeAJoinIsSkippedInARoundTrip(t *testing.T) {
	r := splitInARetransmission(t)
	r.peer.ack(300_000)
	r.peer.take()
	r.wait(doubtDelay)
	r.peer.expect(wire.ACK, 999, 0, 0)
	r.wait(100 * time.Millisecond)
	r.app.take()
	r.peer.ack(300_000)
	r.app.expect(wire.ACK, 0, 300_000, 0)
	r.peer.ack(310_000)
	r.app.expect(wire.ACK, 0, 310_000, 0)
	if r.flow().phase.(*connection).legs[LAN].detoured() {
		t.Error("it was taken for a detour")
	}
}

func TestOnlyWhatCanHavePrecededAJoinIsSkipped(t *testing.T) {
	for name, c := range map[string]struct{ at, ack, gap int }{
		"past the window at the join":      {ack: 9 << 20, gap: 200},
		"outside our window":               {at: 1 << 30, ack: 300_000, gap: 200},
		"before the probe can be answered": {ack: 300_000, gap: 50},
	} {
		t.Run(name, func(t *testing.T) {
			r := splitInARetransmission(t)
			stray := r.peer.segment(wire.ACK, c.at, c.ack, nil)
			r.peer.send(stray)
			r.wait(time.Duration(c.gap) * time.Millisecond)
			r.peer.send(stray)
			if got := r.flow().phase.(*connection).legs[LAN].in.received; got != 2000 {
				t.Errorf("the stream moved to %d", got)
			}
		})
	}
}

func TestDetourOfMoreThanHalfTheSequenceSpace(t *testing.T) {
	const far = 3 << 30
	r := resynced(t)
	for range 20 {
		r.wait(100 * time.Millisecond)
		r.peer.ack(far)
		r.app.send(r.app.segment(wire.ACK, far, 0, nil))
	}
	if got := r.flow().phase.(*connection).legs[LAN].in.received; got != far {
		t.Errorf("the stream stands at %d", got)
	}
}

// The peer's answer to data that went direct can arrive just after we have sent it too.
func TestAnswerToDirectDataIsNoRoundTrip(t *testing.T) {
	for name, detour := range map[string]func(r *rig){
		"acknowledged before we saw it": func(r *rig) { r.peer.ack(2000) },
		"seen as a hole":                func(r *rig) { r.app.write(2000, 1000) },
		"reported by the owner":         func(r *rig) { r.flow().Resync(); r.peer.ack(1000) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).connect()
			exchange := func(at int, rtt time.Duration) time.Duration {
				r.app.write(at, 1000)
				r.wait(rtt)
				r.peer.ack(at + 1000)
				return r.flow().Status().MinRTT
			}
			exchange(0, 100*time.Millisecond)
			detour(r)
			if got := exchange(1000, time.Millisecond); got != 100*time.Millisecond {
				t.Errorf("the least RTT is %v after the detour, want 100ms", got)
			}
			exchange(2000, time.Second)
			exchange(3000, time.Second)
			if got := exchange(4000, 50*time.Millisecond); got != 50*time.Millisecond {
				t.Errorf("the least RTT is %v on a path that is now of 50ms", got)
			}
		})
	}
}
