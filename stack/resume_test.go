package stack

import (
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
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
