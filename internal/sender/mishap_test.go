package sender

import (
	"testing"
	"time"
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
