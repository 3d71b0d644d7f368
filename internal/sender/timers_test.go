package sender

import (
	"errors"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestTailProbeRevealsLostTail(t *testing.T) {
	f := inFlight(t, 10)
	f.ack(6)
	f.expect(2*roundTrip, segs(9, 10))
	f.wait(roundTrip)
	f.want(f.ack(6, segs(9, 10)), segs(6, 7))
	f.wantEpisodes(1, 0, 0)
}

func TestTailProbeWaitsForDelayedAck(t *testing.T) {
	f := newScript(t, 10, func(c *Config) { c.RTT = 50 * time.Microsecond })
	f.send(1)
	f.want(f.wait(rtoMargin))
	f = newScript(t, 10, func(c *Config) { c.RTT = 50 * time.Microsecond })
	f.send(2)
	f.expect(minProbeTimeout, segs(1, 2))
}

func TestLossThatTailProbeRepairedIsCongestion(t *testing.T) {
	for name, c := range map[string]struct {
		then   func(*script)
		losses int64
	}{
		"silence":   {func(*script) {}, 1},
		"D-SACK":    {func(f *script) { f.ack(2, segs(1, 2)) }, 0},
		"duplicate": {func(f *script) { f.ack(2) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			f := newScript(t, 10)
			f.send(2)
			f.expect(2*roundTrip, segs(1, 2))
			f.wait(roundTrip)
			f.ack(2)
			c.then(f)
			f.send(2)
			f.wait(roundTrip)
			f.ack(4)
			f.wantEpisodes(c.losses, 0, 0)
		})
	}
}

func TestRequestsLearnMuchLongerRoundTrip(t *testing.T) {
	peerKinds(t, func(t *testing.T, sack, timestamps bool) {
		for _, delay := range []time.Duration{250 * ms, 2 * time.Second} {
			p := newPeerPath(t, sack, timestamps)
			p.delay = delay
			for range 20 {
				p.transfer(1, time.Minute)
			}
			learning := p.counters.Retransmissions
			for range 10 {
				p.transfer(1, time.Minute)
			}
			equal(t, "retransmissions", p.counters.Retransmissions, learning)
			within(t, "smoothed RTT", p.SmoothedRTT(), 3*delay/2, 3*delay)
		}
	})
}

func TestTimeoutsBackOffThenGiveUp(t *testing.T) {
	f := newScript(t, 10, withoutSACK)
	f.Supply(f.now, 100, false)
	f.flush()
	for wait := rto; f.now.Add(wait).Sub(epoch) < giveUpAfter; wait = min(2*wait, maxRTO) {
		f.expect(wait, Range{0, 100})
	}
	for i, event := range f.cc.congestion {
		equal(t, "Repeated", event.Repeated, i > 0)
	}
	equal(t, "error", f.Err(), nil)
	f.want(f.wait(maxRTO))
	equal(t, "timed out", errors.Is(f.Err(), ErrTimeout), true)
	f.want(f.send(1))
	f.receive(Ack{Cumulative: 100})
	equal(t, "acknowledged", f.Acknowledged(), 0)
}

func TestFirstTimeoutWithoutSampleIsOneSecond(t *testing.T) {
	f := newScript(t, 10, withoutSACK, func(c *Config) { c.RTT = 0 })
	f.send(2)
	f.expect(time.Second, segs(0, 1))
}

func TestTimeoutResendsPastRecentData(t *testing.T) {
	f := inFlight(t, 10)
	f.want(f.ack(0, segs(1, 10)), segs(0, 1))
	f.wait(rto - ms)
	f.want(f.send(3), segs(10, 13))
	f.expect(ms, segs(0, 1))
	equal(t, "in flight", f.inFlight(), 4*mss)
}

func TestBackOffLastsUntilOutageIsEvidentlyOver(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	f.wait(time.Minute)
	f.ack(1)
	within(t, "timeout", f.timers.retransmit.Sub(f.now), 30*time.Second, maxRTO)
	f.wait(roundTrip)
	f.ack(2)
	f.expect(4*rto, segs(2, 2).grow(floorMSS))
}

func (r Range) grow(n cc.Bytes) Range { return Range{r.Start, r.End.Add(n)} }

func TestRenegedDataIsResent(t *testing.T) {
	f := inFlight(t, 10)
	f.ack(0, segs(1, 10))
	f.wait(roundTrip)
	f.want(f.ack(1))
	f.expect(rto, segs(1, 2))
	f.wait(roundTrip)
	f.want(f.ack(2), segs(2, 3))
	equal(t, "credit for the retransmission", f.cc.lastAck().Now, f.now)
}

// shut returns a flow whose peer has just closed its window on waiting data.
func shut(t *testing.T) *script {
	t.Helper()
	f := inFlight(t, 2)
	f.send(2)
	f.peerWindow = 0
	f.want(f.ack(2))
	return f
}

func TestZeroWindowIsProbedWhilePeerAnswers(t *testing.T) {
	f := shut(t)
	for wait := rto; f.now.Sub(epoch) < 2*giveUpAfter; wait = min(2*wait, maxRTO) {
		f.expect(wait, Range{seg(2) - 1, seg(2) - 1})
		f.want(f.ack(2))
	}
	f.peerWindow = wide
	f.want(f.ack(2), segs(2, 4))
	f.wantEpisodes(0, 0, 0)
}

func TestZeroWindowOfSilentPeerTimesOut(t *testing.T) {
	f := shut(t)
	f.wait(giveUpAfter + maxRTO)
	equal(t, "timed out", errors.Is(f.Err(), ErrTimeout), true)
}

func TestShrunkWindowIsProbedWithItsData(t *testing.T) {
	f := inFlight(t, 10)
	f.peerWindow = 0
	f.ack(2)
	equal(t, "position", f.Position(), seg(2))
	f.expect(2*roundTrip, segs(9, 10))
	for f.now.Sub(epoch) < 2*giveUpAfter {
		at, _ := f.Deadline()
		f.expect(at.Sub(f.now), segs(2, 3))
		f.ack(2)
	}
	f.peerWindow = wide
	f.ack(2)
	f.expect(rto, segs(2, 3))
}

func TestHeldFINIsNoCongestion(t *testing.T) {
	f := newScript(t, 10)
	f.Supply(f.now, 2*mss, false)
	f.Close()
	f.flush()
	f.wait(roundTrip)
	f.ack(2)
	sent := f.wait(30 * time.Second)
	within(t, "FINs", len(sent), 5, 8)
	for _, tx := range sent {
		equal(t, "transmission", tx, Transmission{Range: segs(2, 2), MSS: mss, FIN: true, Retransmission: true})
	}
	f.receive(Ack{Cumulative: seg(2) + 1, Echo: f.now.Add(-time.Second)})
	equal(t, "finished", f.Finished(), true)
	equal(t, "smoothed RTT", f.SmoothedRTT(), roundTrip)
	f.wantEpisodes(0, 0, 0)
}
