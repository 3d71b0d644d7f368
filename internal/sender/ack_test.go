package sender

import (
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestEachByteIsReportedOnce(t *testing.T) {
	f := newScript(t, 10)
	f.send(10)
	f.wait(roundTrip)
	f.ack(2, segs(3, 4))
	f.ack(2, segs(3, 4))
	f.ack(1, segs(3, 5)) // overtaken, but with news
	f.ack(10)
	equal(t, "reports", len(f.cc.acks), 3)
	for i, want := range []cc.Bytes{3 * mss, mss, 6 * mss} {
		equal(t, "Acked", f.cc.acks[i].Acked, want)
	}
}

func TestAckForDataNeverSentChangesNothing(t *testing.T) {
	f := newScript(t, 10)
	f.send(20)
	f.wait(roundTrip)
	before := f.Stats(f.now)
	f.OnAck(f.now, &Ack{Cumulative: seg(10) + 1})
	f.want(f.ack(0, segs(5, 11), segs(12, 13), segs(4, 2), segs(-3, -1)))
	equal(t, "state", f.Stats(f.now), before)
}

func TestOvertakenAckLeavesWindow(t *testing.T) {
	f := newScript(t, 10)
	f.send(10)
	f.wait(roundTrip)
	f.ack(4)
	f.peerWindow = 0
	f.ack(2)
	equal(t, "the peer's window", f.Stats(f.now).PeerWindow, wide)
}

// windowAfter returns Reno's window once a first flight is acknowledged so.
func windowAfter(t *testing.T, acknowledge func(*script), options ...func(*Config)) cc.Bytes {
	f := newScript(t, 10, options...)
	f.switchTo("reno")
	f.send(1000)
	f.wait(roundTrip)
	acknowledge(f)
	return f.window()
}

func TestSplitAcksEarnNoMore(t *testing.T) {
	whole := windowAfter(t, func(f *script) { f.ack(2) })
	equal(t, "window after one ACK", whole, 12*mss)
	split := func(f *script) {
		for n := range seg(2) {
			f.receive(Ack{Cumulative: n + 1})
		}
	}
	within(t, "window", windowAfter(t, split), whole-1, whole)
	within(t, "window without SACK", windowAfter(t, split, withoutSACK), whole-1, whole)
}

func TestForgedDuplicatesEarnOnlyOnce(t *testing.T) {
	const rounds = 100
	window := windowAfter(t, func(f *script) {
		for n := range Seq(3 * rounds) { // a byte, and two duplicates
			f.peerWindow = wide - cc.Bytes(n/3+1)
			f.receive(Ack{Cumulative: n/3 + 1})
		}
	}, withoutSACK)
	within(t, "window", window, 12*mss, 12*mss+rounds)
}

func TestSliversOfSACKCostBoundedMemory(t *testing.T) {
	f := newScript(t, 40)
	f.send(40)
	for at := Seq(1); at < seg(40); at += 2 {
		f.OnAck(f.now, &Ack{Window: wide, SACK: []Range{{at, at + 1}}})
	}
	within(t, "runs", f.board.index.count, runAllowance, runAllowance+2*40+1)
}

func TestRetransmissionIsTimedOnlyByItsTimestamp(t *testing.T) {
	const resentAt = epoch + cc.Time(rto)
	for echo, want := range map[cc.Time]cc.Time{0: 0, epoch: 0, resentAt: cc.Time(roundTrip + ms)} {
		f := newScript(t, 10, withoutSACK)
		f.send(3)
		f.expect(rto, segs(0, 1))
		f.wait(roundTrip + ms)
		f.receive(Ack{Cumulative: seg(3), Echo: echo})
		equal(t, "sample", cc.Time(f.cc.lastAck().RTT), want)
	}
}

func TestAckDrawnByTailProbeIsNotTimed(t *testing.T) {
	f := newScript(t, 10)
	f.send(3)
	f.expect(2*roundTrip, segs(2, 3))
	f.wait(roundTrip)
	f.ack(3, segs(2, 3))
	equal(t, "smoothed RTT", f.SmoothedRTT(), roundTrip)
}
