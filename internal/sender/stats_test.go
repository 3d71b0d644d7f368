package sender

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestLimitIsNamedAndTimed(t *testing.T) {
	for limit, cause := range map[Limit]func(*path){
		LimitApplication: func(p *path) { p.Supply(p.now, mss, false) },
		LimitSupply:      func(p *path) { p.Supply(p.now, mss, true) },
		LimitWindow: func(p *path) {
			p.controller = &halver{state: cc.State{Window: 4 * mss}}
			p.Supply(p.now, wide, false)
		},
		LimitReceiver: func(p *path) {
			p.buffer = 4 * mss
			p.Supply(p.now, wide, false)
		},
		LimitRate: func(p *path) {
			p.SetRateCap(NewRateCap(1e4))
			p.Supply(p.now, wide, false)
		},
	} {
		p := newPath(t, 1, wanConfig("reno"))
		p.now = p.now.Add(time.Minute) // an idle past must not prevail
		cause(p)
		p.after(5*time.Second, func() {})
		took := p.run(time.Minute, func() bool { return p.now.Sub(epoch) >= time.Minute+5*time.Second })

		stats := p.Stats(p.now)
		equal(t, "limit", stats.Limit, limit)
		stats.Limited[LimitApplication] -= time.Minute
		within(t, "time under it", stats.Limited[limit], took*9/10, took)
	}
}

func TestStatsDividePayload(t *testing.T) {
	f := inFlight(t, 10)
	f.send(20)
	f.Close()
	f.ack(4, segs(5, 6))
	stats := f.Stats(f.now)
	equal(t, "acknowledged", stats.Acknowledged, 4*mss)
	equal(t, "undelivered", stats.Undelivered, 26*mss)
	equal(t, "in flight", stats.InFlight, 10*mss)
}

func TestIdleFlowShowsNoRate(t *testing.T) {
	f := inFlight(t, 10)
	f.ack(10)
	equal(t, "rate", f.Stats(f.now).DeliveryRate, cc.RateOf(10*mss, roundTrip))
	equal(t, "rate later", f.Stats(f.now.Add(recentSpan)).DeliveryRate, 0)
}

func TestPacingAtWhatThePeerTakesIsThePeersLimit(t *testing.T) {
	p := newPath(t, 1, wanConfig("reno"))
	p.buffer = 20 * mss
	p.controller = &halver{state: cc.State{Window: 40 * mss, PacingRate: cc.RateOf(17*mss, p.config.RTT)}}
	p.Supply(p.now, wide, false)
	p.after(5*time.Second, func() {})
	p.run(time.Minute, func() bool { return p.now.Sub(epoch) >= 5*time.Second })
	equal(t, "limit", p.Stats(p.now).Limit, LimitReceiver)
}
