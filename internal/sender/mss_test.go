package sender

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestBlackHoleIsFoundAndItsEndNoticed(t *testing.T) {
	peerKinds(t, func(t *testing.T, sack, timestamps bool) {
		for _, largest := range []cc.Bytes{1300, 700} {
			p := newPeerPath(t, sack, timestamps)
			p.largest = largest
			p.transfer(1500, time.Minute)
			within(t, "MSS", p.MSS(), largest-searchPrecision, largest)
			equal(t, "loss events, which a lost probe is not", p.counters.LossEvents, 0)

			p.largest = 0
			p.now = p.now.Add(searchInterval)
			p.transfer(100, time.Minute)
			equal(t, "MSS", p.MSS(), mss)
		}
	})
}

func TestSmallSegmentsSuggestNoBlackHole(t *testing.T) {
	f := newScript(t, 10)
	f.Supply(f.now, floorMSS, false)
	f.flush()
	f.wait(time.Minute)
	equal(t, "MSS", f.MSS(), mss)
}

func TestSizeProbeLostAmongOthersProvesNothing(t *testing.T) {
	f := newScript(t, 20)
	f.send(2)
	f.mss.suspectBlackHole(f.now, mss)
	sent := f.send(10)
	equal(t, "probe size", sent[0].MSS, mss)
	f.wait(roundTrip)
	f.ack(0, segs(3, 12))
	equal(t, "next probe size", f.mss.probeSize(f.now), mss)
}

func TestSmallerMTUResendsWithoutReduction(t *testing.T) {
	f := newScript(t, 10)
	f.Supply(f.now, 100, false)
	f.flush()
	f.send(4)
	f.SetMSS(1200)
	sent := f.flush()
	f.want(sent, Range{100, 100 + seg(4)})
	equal(t, "MSS", sent[0].MSS, 1200)
	f.wait(roundTrip)
	f.receive(Ack{Cumulative: f.Sent()})
	f.wantEpisodes(0, 0, 0)
	equal(t, "losses reported", len(f.cc.losses), 0)
}

func TestLargerMTUResendsNothing(t *testing.T) {
	f := newScript(t, 20)
	f.send(4)
	f.SetMSS(0)
	f.SetMSS(9000)
	f.want(f.flush())
	equal(t, "MSS", f.send(10)[0].MSS, 9000)
}

func TestMTUBetweenSearchAndProbeResendsOnlyProbe(t *testing.T) {
	f := newScript(t, 20)
	f.mss.suspectBlackHole(f.now, mss)
	f.send(10)
	f.SetMSS(1200)
	f.want(f.flush(), segs(0, 1))
}
