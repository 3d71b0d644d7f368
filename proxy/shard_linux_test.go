package proxy

import (
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/host/tun"
	"github.com/longhaul-proxy/longhaul/stack"
)

// bareLedger takes flows without a kernel.
type bareLedger struct{ *ledger }

func (l bareLedger) Claim(f *stack.Flow) (int, error) {
	l.entries[f] = &entry{account: l.account(l.lookup(f.ID, false))}
	return 1500, nil
}

// eagerLoop stands in for a loop that always has a packet waiting. As the engine's
// clock, which a look at a flow reads, it counts the looks between two of its turns.
type eagerLoop struct {
	shard            *shard
	on, waiting      bool
	looks, most, sum int
}

func (l *eagerLoop) clock() cc.Time {
	if !l.on {
		return clock()
	}
	l.looks, l.sum = l.looks+1, l.sum+1
	l.most = max(l.most, l.looks)
	if !l.waiting {
		l.waiting = true
		go l.shard.inspect(func() { l.waiting, l.looks = false, 0 })
		for next := &l.shard.mu.next; next.TryLock(); runtime.Gosched() {
			next.Unlock() // it is not yet in line
		}
	}
	return clock()
}

func tableOf(t testing.TB, route string) *config.Table {
	table, err := config.NewTable([]config.Route{{
		Name: route, Remote: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}, Congestion: cc.Settings{Algorithm: "reno"},
	}})
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// crowdedProxy returns a proxy of one shard with so many flows, and no loop.
func crowdedProxy(t testing.TB, flows int, clock func() cc.Time) *Proxy {
	s := &shard{ledger: newLedger(nil, nil, nil, nil)}
	s.ledger.table = tableOf(t, "before")
	var err error
	if s.poller, err = tun.NewPoller([2]*tun.Queue{{}, {}}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.poller.Close() })
	if s.engine, err = stack.New(stack.Config{Owner: bareLedger{s.ledger}, Clock: clock, Memory: 8 << 30, MaxFlows: flows}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.engine.Close)
	for port := range uint16(flows) {
		id := stack.FlowID{Local: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), 1+port), Remote: netip.MustParseAddrPort("198.51.100.7:443")}
		s.engine.Join(id, stack.LAN, stack.Agreement{RTT: time.Hour}, stack.Policy{})
	}
	s.engine.Serve()
	return &Proxy{shards: []*shard{s}}
}

func TestManyFlowsDoNotHoldTheLoop(t *testing.T) {
	const flows = 50_000
	loop := new(eagerLoop)
	p := crowdedProxy(t, flows, loop.clock)
	loop.shard = p.shards[0]
	activeOn := func(route string) int {
		for _, r := range p.routeStats() {
			if r.Route == route {
				return int(r.Active)
			}
		}
		return 0
	}
	for _, c := range []struct {
		name string
		run  func() (flowsMet int)
	}{
		{"a scrape", func() int { return activeOn("before") }},
		{"a listing", func() int { return len(p.CarriedFlows()) }},
		{"a change of policy", func() int {
			if err := p.applyPolicy(tableOf(t, "after"), nil); err != nil {
				t.Error(err)
			}
			return activeOn("after")
		}},
	} {
		loop.shard.inspect(func() { loop.on, loop.most, loop.sum = true, 0, 0 })
		met := c.run()
		loop.shard.inspect(func() {
			if met != flows || loop.sum < flows || loop.most > 600 {
				t.Errorf("%s met %d of %d flows in %d looks, and kept the loop waiting for %d", c.name, met, flows, loop.sum, loop.most)
			}
		})
	}
}
