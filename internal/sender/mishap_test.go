package sender

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// After each of these, 3000 segments take about 5 round trips at full speed.
func TestRateReturnsAfter(t *testing.T) {
	const outage = 30 * time.Second
	// A timer that doubles fires at most as long after an outage as that lasted.
	const backedOff = 2*outage + 5*time.Second
	for name, c := range map[string]struct {
		mishap func(*path)
		limit  time.Duration
	}{
		"outage":        {func(p *path) { p.outage(outage) }, backedOff},
		"loss of data":  {func(p *path) { p.dataDownUntil = p.now.Add(outage) }, backedOff},
		"loss of ACKs":  {func(p *path) { p.acksDownUntil = p.now.Add(outage) }, backedOff},
		"half a window": {func(p *path) { p.dataDownUntil = p.now.Add(roundTrip / 2) }, 5 * time.Second},
		"delay spike":   {func(p *path) { p.free = p.free.Add(time.Second) }, 3 * time.Second},
		"longer route":  {func(p *path) { p.delay *= 2 }, 2 * time.Second},
		"reneging": {func(p *path) {
			p.dataDownUntil = p.now.Add(2 * ms)
			p.after(roundTrip+roundTrip/4, func() { p.peer.held = nil })
		}, 5 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			peerKinds(t, func(t *testing.T, sack, timestamps bool) {
				p := newPeerPath(t, sack, timestamps)
				p.Supply(p.now, 6000*mss, false)
				p.run(5*time.Second, func() bool { return p.Sent() > seg(3000) })
				c.mishap(p)
				p.run(c.limit, p.Drained)
				p.transfer(3000, 20*p.delay)
				equal(t, "MSS", p.MSS(), mss)
			})
		})
	}
}

// auto gives way to a queue, and must not take a longer route for one.
func TestAutoFollowsAChangeOfRoute(t *testing.T) {
	for _, rtts := range [][2]time.Duration{
		{100 * ms, 102 * ms}, {100 * ms, 104 * ms}, {100 * ms, 108 * ms}, {20 * ms, 24 * ms},
		{100 * ms, 160 * ms}, {20 * ms, 100 * ms}, {5 * ms, 100 * ms}, {100 * ms, 20 * ms},
	} {
		config := wanConfig("auto")
		config.RTT, config.PeerWindow = rtts[0], 64<<20
		p := newPath(t, 1, config)
		p.queue = 50 * ms
		p.Supply(p.now, 1<<40, true)
		shareOver := func(span time.Duration) float64 {
			before, began := p.Acknowledged(), p.now
			p.run(time.Minute, func() bool { return p.now.Sub(began) >= span })
			return float64(cc.RateOf(p.Acknowledged().Sub(before), p.now.Sub(began)) / p.rate)
		}
		shareOver(5 * time.Second)
		p.delay = rtts[1] / 2
		shareOver(3 * time.Second)
		if share := shareOver(5 * time.Second); share < 0.95 {
			t.Errorf("from %v to %v: %.2f of the link three seconds later", rtts[0], rtts[1], share)
		}
	}
}
