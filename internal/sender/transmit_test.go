package sender

import (
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestBurstsFillWindow(t *testing.T) {
	f := newScript(t, 100)
	f.want(f.send(200), segs(0, 46), segs(46, 92), segs(92, 100))
	f.wait(roundTrip)
	f.want(f.ack(45), segs(100, 145))

	f = newScript(t, 5, func(c *Config) { c.MaxBurst = 2*mss + 1 })
	f.want(f.send(10), segs(0, 2), segs(2, 4), segs(4, 5))
}

func TestWindowOfNothingAllowsOneSegment(t *testing.T) {
	f := newScript(t, 0)
	f.want(f.send(10), segs(0, 1))
}

func TestSmallWritesAreNotDelayed(t *testing.T) {
	f := newScript(t, 10)
	for n := range Seq(3) {
		f.Supply(f.now, 1, false)
		sent := f.flush()
		f.want(sent, Range{n, n + 1})
		equal(t, "Push", sent[0].Push, true)
	}
}

func TestTinyWritesCostBoundedMemory(t *testing.T) {
	f := newScript(t, 10)
	for range 5000 {
		f.Supply(f.now, 1, false)
		drain(t, f.Sender, f.now, func(Transmission) {})
	}
	held := f.Sent()
	within(t, "runs", f.board.index.count, runAllowance, runAllowance+2*10+1)
	f.wait(roundTrip)
	f.want(f.receive(Ack{Cumulative: 1}), Range{held, 5000})
}

func TestSliverOfWindowWaitsForAcks(t *testing.T) {
	f := newScript(t, 10, func(c *Config) { c.PeerWindow = 2*mss + 100 })
	f.want(f.send(10), segs(0, 2))
	f.wait(roundTrip)
	f.peerWindow = 100
	f.want(f.ack(2), segs(2, 2).grow(100))
}

func TestAdjacentLossesAreResentTogether(t *testing.T) {
	f := newScript(t, 20)
	for range 20 {
		f.send(1)
	}
	f.wait(roundTrip)
	f.want(f.ack(0, segs(4, 20)), segs(0, 4))
	equal(t, "retransmissions", f.counters.Retransmissions, 4)
}

func TestFINRidesOnLastData(t *testing.T) {
	f := newScript(t, 10)
	f.Supply(f.now, 2*mss, false)
	f.Close()
	f.Close()
	f.Supply(f.now, mss, false)
	equal(t, "unsent", f.Unsent(), 2*mss)
	sent := f.flush()
	f.want(sent, segs(0, 2))
	equal(t, "FIN and Push", sent[0].FIN && sent[0].Push, true)

	sent = f.expect(2*roundTrip, Range{seg(1) + 1, seg(2)})
	equal(t, "FIN on the probe", sent[0].FIN, true)
	f.ack(2)
	equal(t, "finished before the FIN's ACK", f.Finished(), false)
	f.receive(Ack{Cumulative: seg(2) + 1})
	equal(t, "finished", f.Finished(), true)
	equal(t, "acknowledged payload", f.Stats(f.now).Acknowledged, cc.Bytes(seg(2)))
}

func TestFINWaitsForWindow(t *testing.T) {
	f := newScript(t, 10, func(c *Config) { c.PeerWindow = 0 })
	f.Close()
	f.want(f.flush())
	equal(t, "FIN on the probe", f.expect(rto, Range{-1, -1})[0].FIN, false)
	f.peerWindow = 1
	equal(t, "FIN", f.ack(0)[0].FIN, true)
}
