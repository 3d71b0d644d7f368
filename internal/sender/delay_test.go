package sender

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// auto gives way to a queue, and must take no other delay for one.

func newAutoPath(t *testing.T, rtt time.Duration) *path {
	config := wanConfig("auto")
	config.RTT, config.PeerWindow = rtt, 64<<20
	p := newPath(t, 1, config)
	p.queue = 50 * ms
	p.Supply(p.now, 1<<40, true)
	return p
}

// shareOver runs for a span, and returns how much of the link the flow has used.
func (p *path) shareOver(span time.Duration) float64 {
	before, began := p.Acknowledged(), p.now
	p.run(2*span, func() bool { return p.now.Sub(began) >= span })
	return float64(cc.RateOf(p.Acknowledged().Sub(before), p.now.Sub(began)) / p.rate)
}

func (p *path) every(d time.Duration, do func()) {
	p.after(d, func() {
		do()
		p.every(d, do)
	})
}

func TestAutoFollowsAChangeOfRoute(t *testing.T) {
	for _, rtts := range [][2]time.Duration{
		{100 * ms, 102 * ms}, {100 * ms, 104 * ms}, {100 * ms, 108 * ms}, {20 * ms, 24 * ms},
		{100 * ms, 160 * ms}, {20 * ms, 100 * ms}, {5 * ms, 100 * ms}, {100 * ms, 20 * ms},
	} {
		p := newAutoPath(t, rtts[0])
		p.shareOver(5 * time.Second)
		p.delay = rtts[1] / 2
		p.shareOver(3 * time.Second)
		if share := p.shareOver(5 * time.Second); share < 0.95 {
			t.Errorf("from %v to %v: %.2f of the link three seconds later", rtts[0], rtts[1], share)
		}
	}
}

func TestAutoFillsAPathWithJitter(t *testing.T) {
	for _, c := range []struct{ jitter, span time.Duration }{
		{4 * ms, 10 * ms}, {4 * ms, 100 * ms}, {10 * ms, 10 * ms}, {10 * ms, 100 * ms}, {10 * ms, time.Second},
	} {
		// The delay heads for a new value in every span, too slowly to reorder packets.
		p := newAutoPath(t, 60*ms)
		least, goal := p.delay, p.delay
		p.every(c.span, func() { goal = least + p.upTo(c.jitter/2) })
		p.every(ms/4, func() { p.delay += max(min(goal-p.delay, ms/16), -ms/16) })
		p.shareOver(3 * time.Second)
		if share := p.shareOver(20 * time.Second); share < 0.95 {
			t.Errorf("%.2f of the link with jitter of %v that changes every %v", share, c.jitter, c.span)
		}
	}
}

func TestAutoFillsAPathFromABusyHost(t *testing.T) {
	p := newAutoPath(t, 50*ms)
	p.every(25*ms, func() { p.stalledUntil = p.now.Add(p.upTo(8 * ms)) })
	p.shareOver(3 * time.Second)
	if share := p.shareOver(20 * time.Second); share < 0.98 {
		t.Errorf("%.3f of the link", share)
	}
}

// Catching up overflows the buffer, as a neighbour would.
func TestAutoTakesNoStallForANeighbour(t *testing.T) {
	p := newAutoPath(t, 50*ms)
	p.queue = 4 * ms
	p.every(200*ms, func() { p.stalledUntil = p.now.Add(p.upTo(10 * ms)) })
	p.shareOver(3 * time.Second)
	if share := p.shareOver(time.Minute); share < 0.95 {
		t.Errorf("%.3f of the link", share)
	}
}

func TestAutoTakesNoQueueThatGrewInAPauseForARoute(t *testing.T) {
	config := wanConfig("auto")
	config.RTT, config.PeerWindow = 20*ms, 64<<20
	p := newPath(t, 1, config)
	p.transfer(20_000, time.Minute)
	window := p.window()
	p.now, p.delay = p.now.Add(time.Second), 40*ms
	p.transfer(3000, time.Minute)
	if p.window() > window*3/2 {
		t.Errorf("the window grew from %d to %d to fit the delay", window, p.window())
	}
}

// Loss that sets in looks like a neighbour's overflow at first.
func TestAutoFillsAPathOnWhichLossBegins(t *testing.T) {
	for _, loss := range []float64{0.001, 0.003, 0.01} {
		for _, rtt := range []time.Duration{10 * ms, 100 * ms} {
			p := newAutoPath(t, rtt)
			p.shareOver(20 * time.Second)
			p.loss = loss
			if share := p.shareOver(30*time.Second) / (1 - loss); share < 0.95 {
				t.Errorf("at %v with a loss of %v: %.2f of the link", rtt, loss, share)
			}
		}
	}
}

// CUBIC could just bear this loss, so no test rules a neighbour out. A lucky spell must not suggest one.
func TestAutoTakesNoLuckForANeighbour(t *testing.T) {
	for _, queue := range []time.Duration{4 * ms, 50 * ms} {
		for _, seed := range []uint64{1, 7, 15} {
			p := newAutoPath(t, 10*ms)
			p.queue, p.random = queue, rand.New(rand.NewPCG(seed, 1))
			p.shareOver(20 * time.Second)
			p.loss = 0.002
			if share := p.shareOver(30*time.Second) / (1 - p.loss); share < 0.95 {
				t.Errorf("behind %v with seed %d: %.2f of the link", queue, seed, share)
			}
		}
	}
}
