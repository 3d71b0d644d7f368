package sender

import (
	"fmt"
	"math"
	"sync"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// perMillisecond returns the rate of n segments a millisecond.
func perMillisecond(n float64) cc.Rate { return cc.Rate(n * mss * 1000) }

func paced(t *testing.T, window int, rate cc.Rate, options ...func(*Config)) *script {
	t.Helper()
	f := newScript(t, window, options...)
	f.cc.state.PacingRate = rate
	return f
}

func TestPacingSendsMillisecondBursts(t *testing.T) {
	f := paced(t, 100, perMillisecond(10))
	f.want(f.send(100), segs(0, 10))
	f.expect(ms, segs(10, 20))
	f.expect(ms, segs(20, 30))

	f = paced(t, 100, perMillisecond(0.1))
	f.want(f.send(100), segs(0, 2))
	f.expect(20*ms, segs(2, 4))
}

func TestUnpacedIgnoresRate(t *testing.T) {
	f := paced(t, 100, perMillisecond(1), func(c *Config) { c.Unpaced = true })
	equal(t, "sent", payload(f.send(100)), 100*mss)
}

func TestLateWakeUpIsMadeGoodButIdleTimeIsNot(t *testing.T) {
	f := paced(t, 100, perMillisecond(10))
	f.send(40)
	f.now = f.now.Add(10 * ms)
	f.want(f.flush(), segs(10, 20), segs(20, 30), segs(30, 40))
	f.wait(10 * ms)
	f.want(f.send(40), segs(40, 50))
}

func TestOnlyALateWakeUpIsAStall(t *testing.T) {
	for deferred, want := range map[bool]time.Duration{false: 9*ms - catchUp, true: 0} {
		f := paced(t, 100, perMillisecond(10))
		f.send(20)
		if deferred {
			f.Defer(f.now.Add(ms))
		}
		f.now = f.now.Add(10 * ms)
		f.flush()
		f.ack(10)
		equal(t, "stalled", f.cc.lastAck().Stalled, want)
	}
}

func TestShortBurstWaitsBrieflyForMoreWindow(t *testing.T) {
	f := paced(t, 100, perMillisecond(10))
	f.send(200)
	f.wait(roundTrip)
	f.want(f.ack(4))
	f.want(f.ack(10), segs(100, 110))
	f.wait(ms)
	f.want(f.ack(14))
	f.expect(maxPostponement, segs(110, 114))
}

func TestAbsurdRatesKeepFlowAlive(t *testing.T) {
	for _, rate := range []float64{1e-300, 1e-3, 1e300, -1, math.Inf(1), math.NaN()} {
		f := paced(t, 100, cc.Rate(rate))
		f.send(4)
		f.wait(roundTrip)
		f.ack(2)
		f.wait(maxRTO)
		equal(t, "sent", f.Sent(), seg(4))
	}
}

// share runs flows under one cap for d, and returns what each had acknowledged.
func share(limit cc.Rate, d time.Duration, flows ...*path) (acknowledged []cc.Bytes) {
	shared := NewRateCap(limit)
	for _, p := range flows {
		p.SetRateCap(shared)
		p.Supply(p.now, wide, false)
	}
	for {
		earliest := flows[0]
		for _, p := range flows {
			if p.nextInstant() < earliest.nextInstant() {
				earliest = p
			}
		}
		if earliest.nextInstant().Sub(epoch) > d {
			break
		}
		earliest.step()
	}
	for _, p := range flows {
		acknowledged = append(acknowledged, cc.Bytes(p.Acknowledged()))
	}
	return acknowledged
}

func TestCapIsSharedEvenly(t *testing.T) {
	const limit, d = 8e6, 5 * time.Second
	near := wanConfig("reno")
	near.RTT = 10 * ms
	unpaced := near
	unpaced.Unpaced = true
	flows := []*path{newPath(t, 1, wanConfig("stcp")), newPath(t, 2, wanConfig("reno")), newPath(t, 3, near), newPath(t, 4, unpaced)}
	var total cc.Bytes
	for _, n := range share(limit, d, flows...) {
		fair := cc.Rate(limit).Over(d) / 4
		within(t, "one flow's share", n, fair*8/10, fair*12/10)
		total += n
	}
	within(t, "total rate", cc.RateOf(total, d), 0.97*limit, limit)
	equal(t, "limit", flows[0].Stats(flows[0].now).Limit, LimitRate)
}

func TestFlowWithSmallWindowGrowsIntoItsShare(t *testing.T) {
	const limit, d = 12e6, 4 * time.Second
	config := wanConfig("reno")
	config.RTT = 10 * ms
	small, large := newPath(t, 1, config), newPath(t, 2, config)
	for p, window := range map[*path]cc.Bytes{small: 12 * mss, large: 500 * mss} {
		var err error
		if p.controller, err = cc.New(config.Congestion, cc.Start{Flow: p.flow(epoch), Window: window}); err != nil {
			t.Fatal(err)
		}
	}
	got := share(limit, d, small, large)
	within(t, "the ratio of the shares", float64(got[0])/float64(got[1]), 0.8, 1)
}

func TestCapGivesAwayWhatOneFlowLeaves(t *testing.T) {
	const limit, d = 4e6, 5 * time.Second
	narrow := wanConfig("reno")
	narrow.PeerWindow = 10 * mss
	got := share(limit, d, newPath(t, 1, narrow), newPath(t, 2, wanConfig("reno")))
	within(t, "total rate", cc.RateOf(got[0]+got[1], d), 0.85*limit, limit)
}

func TestWaitingForCapIsNoTimeout(t *testing.T) {
	f := inFlight(t, 10)
	shared := NewRateCap(perMillisecond(1))
	shared.reserve(f.now.Add(catchUp), shared.Rate().Over(time.Minute))
	f.SetRateCap(shared)
	f.want(f.ack(0, segs(1, 10)))
	f.expect(time.Minute, segs(0, 1))
	f.wantEpisodes(1, 0, 0)
}

func TestLiftingCapReleasesData(t *testing.T) {
	f := newScript(t, 10)
	f.SetRateCap(NewRateCap(mss))
	f.want(f.send(10), segs(0, 2))
	f.SetRateCap(nil)
	f.want(f.flush(), segs(2, 10))
}

func TestCapGivesEachTurnOnceAcrossGoroutines(t *testing.T) {
	const goroutines, turns, now = 4, 100_000, cc.Time(time.Hour)
	c := NewRateCap(perMillisecond(1))
	first := c.reserve(now, mss)
	var running sync.WaitGroup
	for range goroutines {
		running.Go(func() {
			for range turns {
				c.reserve(now, mss)
			}
		})
	}
	running.Wait()
	equal(t, "the time given out", c.reserve(now, mss).Sub(first), (goroutines*turns+1)*c.rate.TimeFor(mss))
}

func TestBurstsGrowOnABusyHost(t *testing.T) {
	for name, c := range map[string]struct {
		window, want int
		hostRate     cc.Rate
		cap          *RateCap
	}{
		"alone":          {100, 2, perMillisecond(0.5), nil},
		"among a few":    {100, 6, perMillisecond(6.5), nil},
		"among many":     {100, 10, perMillisecond(1000), nil},
		"a small window": {16, 4, perMillisecond(1000), nil},
		"under a cap":    {100, 2, perMillisecond(1000), NewRateCap(perMillisecond(0.25))},
	} {
		f := paced(t, c.window, perMillisecond(0.5))
		f.SetHostRate(c.hostRate)
		f.SetRateCap(c.cap)
		equal(t, name, payload(f.send(100)), cc.Bytes(c.want*mss))
	}
}

func TestBurstsOnABusyHostFollowTheAcknowledgments(t *testing.T) {
	for name, c := range map[string]struct {
		segmentsPerAck int
		resent, want   cc.Bytes
	}{
		"a slow bottleneck": {2, 0, 10 * mss},
		"a fast one":        {10, 0, 15 * mss},
		"heavy loss":        {10, mss, 10 * mss},
	} {
		f := paced(t, 1000, perMillisecond(0.1))
		f.SetHostRate(perMillisecond(1000))
		f.send(100)
		f.wait(50 * ms)
		for n := c.segmentsPerAck; n <= 10; n += c.segmentsPerAck {
			f.ack(n)
		}
		f.pacer.observeRetransmission(c.resent, f.window(), f.next)
		equal(t, name, payload(f.wait(50*ms)), c.want)
	}
}

func TestBurstsForgetAnOldLoss(t *testing.T) {
	var p pacer
	p.observeRetransmission(mss, 100*mss, 0)
	equal(t, "after one loss", cc.Bytes(p.lossyUntil), sentPerLost*mss)
	p.observeRetransmission(50*mss, 100*mss, 0)
	equal(t, "after half a window", cc.Bytes(p.lossyUntil), lossMemory*100*mss)
}

func TestLargerBurstsKeepTheRate(t *testing.T) {
	f := paced(t, 1000, perMillisecond(0.5))
	f.SetHostRate(perMillisecond(1000))
	f.want(f.send(100), segs(0, 10))
	f.expect(20*ms, segs(10, 20))
}

func TestBurstsGrowOnALongPathThatHasShownAQueue(t *testing.T) {
	for name, c := range map[string]struct {
		rtt, queue, patience time.Duration
		burst                int
	}{
		"long":            {512 * ms, 100 * ms, 4 * ms, 20},
		"very long":       {2000 * ms, 100 * ms, 5 * ms, 25},
		"a shallow queue": {512 * ms, 8 * ms, 2 * ms, 10},
		"no queue seen":   {512 * ms, 0, ms, 5},
		"short":           {100 * ms, 100 * ms, ms, 5},
	} {
		f := paced(t, 1000, perMillisecond(5), func(config *Config) { config.RTT = c.rtt })
		f.rtt.smoothed += c.queue
		equal(t, name, payload(f.send(100)), cc.Bytes(c.burst*mss))
		equal(t, name, f.Patience(), c.patience)
	}
}

func TestOnlyAnInitialWindowGathersOnAnUnknownPath(t *testing.T) {
	for name, c := range map[string]struct {
		rate, hostRate cc.Rate
		patience       time.Duration
	}{
		"a slow flow":    {perMillisecond(1), perMillisecond(1), 4 * ms},
		"speeding up":    {perMillisecond(10), perMillisecond(1), ms},
		"no host rate":   {perMillisecond(1), 0, ms},
		"beside another": {perMillisecond(1), perMillisecond(5), 2 * ms},
		"on a busy host": {perMillisecond(1), perMillisecond(100), ms},
	} {
		f := paced(t, 1000, c.rate, func(config *Config) { config.RTT = 512 * ms })
		f.SetHostRate(c.hostRate)
		f.send(100)
		equal(t, name, f.Patience(), c.patience)
	}
}

func TestFlowThatSendsSeldomIsMorePatient(t *testing.T) {
	for queue, want := range map[time.Duration]time.Duration{100 * ms: 3 * ms, 8 * ms: 2 * ms, 0: ms} {
		f := paced(t, 1000, perMillisecond(0.5), func(config *Config) { config.RTT = 120 * ms })
		f.rtt.smoothed += queue
		f.SetHostRate(perMillisecond(1000))
		f.send(100)
		equal(t, "the patience", f.Patience(), want)
	}
}

func TestLongStallIsMadeGoodAtTwiceTheRate(t *testing.T) {
	for name, c := range map[string]struct{ queue, stall, madeGood time.Duration }{
		"a deep queue":    {60 * ms, 20 * ms, 20 * ms},
		"a long stall":    {60 * ms, 70 * ms, 40*ms + catchUp},
		"a shallow queue": {6 * ms, 20 * ms, 6*ms + catchUp},
		"no queue seen":   {0, 20 * ms, catchUp},
	} {
		f := paced(t, 10_000, perMillisecond(10), func(config *Config) { config.RTT = 100 * ms })
		f.rtt.smoothed += c.queue
		f.send(10_000)
		f.now = f.now.Add(ms + c.stall)
		sent := payload(f.flush())
		equal(t, name+": at once", sent, 30*mss)
		for range 100 {
			n := payload(f.wait(ms))
			within(t, name+": in a millisecond", n, 10*mss, 20*mss)
			sent += n
		}
		equal(t, name, sent, cc.Bytes(101+c.madeGood/ms)*10*mss)
	}
}

func TestArrearsLapseWhileNothingWaits(t *testing.T) {
	f := paced(t, 10_000, perMillisecond(10), func(config *Config) { config.RTT = 100 * ms })
	f.rtt.smoothed += 60 * ms
	f.send(40)
	f.now = f.now.Add(20 * ms)
	f.flush()
	f.wait(30 * ms)
	f.want(f.send(100), segs(40, 50))
	f.expect(ms, segs(50, 60))
}

func TestBurstsShrinkAsTheAlgorithmAsks(t *testing.T) {
	for scale, want := range map[float64]struct {
		segments int
		patience time.Duration
	}{0.25: {5, ms / 4}, 0.5: {10, ms / 2}, 1: {45, 4 * ms}, 0: {45, 4 * ms}, 2: {45, 4 * ms}, -1: {45, 4 * ms}} {
		f := paced(t, 1000, perMillisecond(20), func(config *Config) { config.RTT, config.MaxBurst = 512*ms, 45*mss })
		f.cc.state.BurstScale = scale
		f.rtt.smoothed += 100 * ms
		name := fmt.Sprint("at a scale of ", scale)
		equal(t, name, payload(f.send(1000)), cc.Bytes(want.segments*mss))
		equal(t, name, f.Patience(), want.patience)
	}
}

func TestSmallBurstsMakeLittleOfAStallGood(t *testing.T) {
	f := paced(t, 10_000, perMillisecond(20), func(config *Config) { config.RTT = 100 * ms })
	f.cc.state.BurstScale = 0.25
	f.rtt.smoothed += 60 * ms
	f.send(10_000)
	f.now = f.now.Add(20 * ms)
	equal(t, "at once", payload(f.flush()), 15*mss)
	for range 10 {
		equal(t, "in a quarter of a millisecond", payload(f.wait(ms/4)), 5*mss)
	}
}
