package stack

import (
	"net/netip"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// downloadSize arrives within one round trip.
const downloadSize = 2_000_000

// afterDownload returns a rig whose path has carried one, and whose ends are those of a new connection.
func afterDownload(t *testing.T, resume bool) *rig {
	r := newRig(t)
	r.policy.Resume = resume
	r.connect()
	const step = 20_000
	for at := 0; at < downloadSize; at += step {
		r.peer.write(at, step)
		for range 8 { // the application's leg is in slow start
			r.app.ack(int(r.flow().phase.(*connection).legs[LAN].sender.Sent()))
		}
		r.wait(500 * time.Microsecond)
	}
	if got := r.flow().Status().Received; got != downloadSize {
		t.Fatalf("the download brought %d bytes", got)
	}
	r.flow().Abort(nil)
	r.wait(time.Second)
	r.usePort(40001)
	r.written, r.splits = [2][]wire.Packet{}, 0
	return r
}

func (r *rig) joinAndInvite() *rig {
	r.join().flow().agreement.opening = opening{known: true, isn: [2]seqnum.Value{LAN: r.app.isn, WAN: r.peer.isn}}
	r.Invite(r.id())
	return r
}

func shownToPeer(r *rig) cc.Bytes {
	packets := r.peer.take()
	return cc.Bytes(packets[len(packets)-1].Window) << r.app.options.WindowScale
}

func TestJoinedDownloadIsShownTheKnownWindow(t *testing.T) {
	r := afterDownload(t, true).joinAndInvite()
	r.app.expect(wire.ACK, -1, 0, 0)
	r.app.window = 64 << 10 >> 7
	r.app.ack(14000)
	lifted := shownToPeer(r)
	if lifted < downloadSize*4/10 || lifted > downloadSize/2 {
		t.Fatalf("the peer is shown %d bytes", lifted)
	}
	// The second segment is past the application's own window.
	r.peer.write(14000, 60000)
	r.peer.write(74000, 60000)
	if got := r.flow().Status(); r.splits != 1 || got.Received != 120000 || shownToPeer(r) < lifted*9/10 {
		t.Errorf("after %d splits: %+v", r.splits, got)
	}
}

func TestWindowOfAnApplicationThatLagsIsNotLifted(t *testing.T) {
	r := afterDownload(t, true).joinAndInvite()
	r.app.window = 10
	if r.app.ack(14000); shownToPeer(r) != 10<<7 {
		t.Error("it was lifted")
	}
}

func TestNothingIsRecalledWithoutResume(t *testing.T) {
	r := afterDownload(t, false).joinAndInvite()
	r.app.expectNothing()
	r.app.window = 64 << 10 >> 7
	if r.app.ack(14000); shownToPeer(r) != 64<<10 {
		t.Error("the window was lifted")
	}
}

func TestSiblingsShareWhatTheyKnowOfAPath(t *testing.T) {
	r := afterDownload(t, true)
	sibling, err := r.Sibling(r.config.Devices, r)
	if err != nil {
		t.Fatal(err)
	}
	defer sibling.Close()
	f := &Flow{ID: r.id(), engine: sibling, policy: r.policy}
	if _, received := f.path().Known(r.now, 100*time.Millisecond); received < downloadSize*9/10 {
		t.Errorf("it knows of %d bytes", received)
	}
}

func TestSplitKeepsTheWindowOfASlowStart(t *testing.T) {
	const flight = 20 * 1448
	r := newRig(t).join()
	r.app.write(0, flight)
	r.peer.ack(flight)
	r.app.echoNewer()
	r.app.write(flight, 1448)
	if got := r.flow().Status().Congestion.Window; r.splits != 1 || got != 2*flight {
		t.Errorf("after %d splits the window is %d", r.splits, got)
	}
}

func TestAnotherServiceMustShowThatItIsReached(t *testing.T) {
	r := afterDownload(t, true)
	other := netip.AddrPortFrom(r.peer.self.Addr(), 22)
	r.app.other, r.peer.self = other, other
	if a := r.joinAndInvite().flow().phase.(*attended); a.reached != [2]bool{} || a.lifted > 0 {
		t.Errorf("reached %v, with a window of %d", a.reached, a.lifted)
	}
}

func TestJoinedFlowJumpsUnlessItsFirstFlightMetCongestion(t *testing.T) {
	for flags, want := range map[wire.Flags]string{wire.ACK: "resume", wire.ACK | wire.ECE: "slow-start"} {
		r := afterDownload(t, true)
		r.earlierUpload()
		r.join()
		r.peer.send(r.peer.segment(flags, 0, 14480, nil))
		r.app.write(14480, 1448)
		r.app.write(15928, 30000)
		if got := r.flow().Status().Congestion.Phase; got != want {
			t.Errorf("after [%s]: %s", flags, got)
		}
	}
}

// earlierUpload has the path remember a sender that delivered a megabyte in a round trip.
func (r *rig) earlierUpload() {
	const rtt = 100 * time.Millisecond
	s, err := sender.New(r.now, sender.Config{MSS: 1448, PeerWindow: 1 << 30, RTT: rtt, Unpaced: true, Congestion: r.policy.Congestion})
	if err == nil {
		err = s.Resume(r.now, 0, []sender.Flight{{End: 1 << 20, SentAt: r.now}})
	}
	if err != nil {
		r.Fatal(err)
	}
	member := (&Flow{ID: r.id(), engine: r.Engine, policy: r.policy}).path()
	member.Serve(r.now, s, 0)
	r.wait(rtt)
	s.OnAck(r.now, &sender.Ack{Cumulative: 1 << 20, Window: 1 << 30})
	member.Serve(r.now, s, 0)
	r.wait(time.Second)
}
