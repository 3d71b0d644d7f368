package proxy

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/stack"
)

// SetPolicy replaces the policy. Live flows take their route's new algorithm
// and rate; one whose route is gone, or now a bypass, goes back to the kernel. If its
// handshake was rewritten, its packets still cross the proxy.
// After an error the old policy stays.
func (p *Proxy) SetPolicy(table *config.Table) error {
	p.policyMu.Lock()
	defer p.policyMu.Unlock()
	if p.draining {
		return errors.New("the proxy is shutting down")
	}
	// Only this function writes the table and the caps, so it may read them unlocked.
	// All shards have the same.
	current := p.shards[0].ledger
	if err := p.setPrefixes(table); err != nil {
		return errors.Join(err, p.setPrefixes(current.table))
	}
	caps := map[string]*stack.RateCap{}
	for _, route := range table.Routes() {
		if old := current.caps[route.Name]; old != nil && old.Rate() == route.MaxRate {
			caps[route.Name] = old
		} else if route.MaxRate > 0 {
			caps[route.Name] = stack.NewRateCap(route.MaxRate)
		}
	}
	if err := p.applyPolicy(table, caps); err != nil {
		p.log.Warn("some live flows keep their old settings", zap.Error(err))
	}
	prefixes := table.Prefixes()
	p.sample.Store(new(slices.Clone(prefixes[:min(len(prefixes), prefixesChecked)])))
	p.warnOf(p.routingObstacles())
	return nil
}

func (p *Proxy) setPrefixes(table *config.Table) error {
	var offered []netip.Prefix
	for _, route := range table.Routes() {
		if !route.Bypass && p.shards[0].ledger.splitsAlways(route) {
			offered = append(offered, route.Remote...)
		}
	}
	return p.capture.SetPrefixes(table.Prefixes(), offered)
}

// applyPolicy returns the last error that a live flow gave.
func (p *Proxy) applyPolicy(table *config.Table, caps map[string]*stack.RateCap) (last error) {
	for _, s := range p.shards {
		s.inspect(func() { s.ledger.table, s.ledger.caps = table, caps })
	}
	for _, s := range p.shards {
		s.updateFlows(func(f *stack.Flow, e *entry) { last = cmp.Or(s.ledger.reroute(f, e), last) })
	}
	return last
}

// reroute gives a live flow what the table now says.
func (l *ledger) reroute(f *stack.Flow, e *entry) error {
	if e.account == nil {
		return nil
	}
	route := l.lookup(f.ID, f.Opener == stack.WAN)
	if route == nil || route.Bypass {
		f.Leave(stack.LeftPolicy)
		return nil
	}
	if err := f.SetPolicy(l.policy(route)); err != nil {
		return err
	}
	if account := l.account(route); account != e.account && l.entries[f] != nil {
		status := f.Status()
		e.book(&status)
		e.account = account
	}
	return nil
}
