package proxy

import (
	"cmp"
	"slices"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/stack"
)

// The elements of a tally.
const (
	sent = iota
	received
	retransmitted
	retransmissions
	lossEvents
	timeouts
	byApplication
	byWindow
	byReceiver
	byRate
	byMemory
	tallySize
)

// tally is Counters in a form that can be added up.
type tally [tallySize]int64

func tallyOf(s *stack.Status) tally {
	return tally{
		sent: int64(s.Sent), received: int64(s.Received), retransmitted: int64(s.Retransmitted),
		retransmissions: s.Retransmissions, lossEvents: s.LossEvents, timeouts: s.Timeouts,
		byApplication: int64(s.Limited[stack.LimitApplication]), byWindow: int64(s.Limited[stack.LimitWindow]),
		byReceiver: int64(s.Limited[stack.LimitReceiver]), byRate: int64(s.Limited[stack.LimitRate]), byMemory: int64(s.Limited[stack.LimitMemory]),
	}
}

// addSince adds the growth from before to now.
func (t *tally) addSince(before, now tally) {
	for i := range t {
		t[i] += max(0, now[i]-before[i]) // a flow that has panicked may have no status
	}
}

func (t tally) counters() Counters {
	return Counters{
		Sent: cc.Bytes(t[sent]), Received: cc.Bytes(t[received]), Retransmitted: cc.Bytes(t[retransmitted]),
		Retransmissions: t[retransmissions], LossEvents: t[lossEvents], Timeouts: t[timeouts],
		Limited: map[Limit]time.Duration{
			LimitApplication: time.Duration(t[byApplication]), LimitWindow: time.Duration(t[byWindow]),
			LimitReceiver: time.Duration(t[byReceiver]), LimitRate: time.Duration(t[byRate]), LimitMemory: time.Duration(t[byMemory]),
		},
	}
}

type accountKey struct{ route, algorithm string }

// account sums what flows did under one route and algorithm.
type account struct {
	accountKey
	opened, failed int64
	tally          tally
}

func (l *ledger) account(route *config.Route) *account {
	key := accountKey{route.Name, route.Congestion.Algorithm}
	if l.accounts[key] == nil {
		l.accounts[key] = &account{accountKey: key}
	}
	return l.accounts[key]
}

// book credits the flow's account with what it has not yet been.
func (e *entry) book(status *stack.Status) {
	now := tallyOf(status)
	e.account.tally.addSince(e.booked, now)
	e.booked = now
}

// Stats returns the totals, by route and then algorithm.
func (p *Proxy) Stats() Stats {
	stats := Stats{
		Declined: p.declined(), Dropped: p.dropped(), BufferLimit: p.memory.buffers,
		Joins: p.sum(func(s *shard) map[string]int64 { return s.ledger.joins }), Leaves: p.leaves(),
	}
	for _, s := range p.shards {
		s.inspect(func() { stats.Buffered, stats.Panics = s.engine.Memory(), stats.Panics+s.ledger.panics })
	}
	stats.Routes = p.routeStats()
	return stats
}

func (p *Proxy) routeStats() (routes []RouteStats) {
	active, totals := map[accountKey]int64{}, map[accountKey]account{}
	for _, s := range p.shards {
		accounts, live := s.book()
		for _, a := range accounts {
			total := totals[a.accountKey]
			total.opened, total.failed = total.opened+a.opened, total.failed+a.failed
			total.tally.addSince(tally{}, a.tally)
			totals[a.accountKey] = total
		}
		for a, n := range live {
			active[a.accountKey] += n
		}
	}
	for key, a := range totals {
		routes = append(routes, RouteStats{
			Route: key.route, Algorithm: key.algorithm, Opened: a.opened, Active: active[key], Failed: a.failed, Counters: a.tally.counters(),
		})
	}
	slices.SortFunc(routes, func(a, b RouteStats) int {
		return cmp.Or(cmp.Compare(a.Route, b.Route), cmp.Compare(a.Algorithm, b.Algorithm))
	})
	return routes
}

// book brings the accounts up to date. It returns copies of them, and counts the live flows of each.
func (s *shard) book() (accounts []account, live map[*account]int64) {
	live = map[*account]int64{}
	s.inspectFlows(func(f *stack.Flow, e *entry) {
		if e.account != nil {
			status := f.Status()
			e.book(&status)
			live[e.account]++
		}
	})
	s.inspect(func() {
		for _, a := range s.ledger.accounts {
			accounts = append(accounts, *a)
		}
	})
	return accounts, live
}
