package proxy

import (
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/internal/host/journal"
	"github.com/longhaul-proxy/longhaul/stack"
)

// rewrittenLifetime is how long the record of a rewritten handshake is believed.
// After that its ports may belong to another connection, whose windows we would spoil.
const rewrittenLifetime = 10 * time.Minute

// recordWatched adds the connections that the kernel carries to the journal, so
// that the next process can join them. The loops must have stopped.
func (p *Proxy) recordWatched() error {
	if p.journal == nil {
		return nil
	}
	return p.capture.Watches(func(w capture.Watch) {
		if !w.Unsplittable {
			p.journal.Add(journal.Record{ID: w.ID, Inbound: w.Inbound, Interface: w.Interface.Name, Agreement: w.Agreement})
		}
	})
}

// resume takes up the flows that an earlier process has recorded.
func (p *Proxy) resume(records map[journal.Slot]journal.Record) {
	for slot, r := range records {
		s := p.shardOf(r.ID)
		if err := s.ledger.resume(s.engine, slot, &r); err != nil {
			p.log.Warn("cannot take up a flow that an earlier process left", zap.Stringer("local", r.ID.Local), zap.Stringer("remote", r.ID.Remote), zap.Error(err))
		}
	}
	var owed int
	for _, s := range p.shards {
		owed += len(s.ledger.entries)
	}
	if owed > 0 {
		p.log.Warn("an earlier process held bytes of some flows; those that lost any are reset", zap.Int("flows", owed))
	}
}

func (l *ledger) resume(engine *stack.Engine, slot journal.Slot, r *journal.Record) error {
	interfaces := l.capture.Interfaces()
	at := slices.IndexFunc(interfaces, func(i capture.Interface) bool { return i.Name == r.Interface })
	owed := r.Version1 || slices.ContainsFunc(r.Debts[:], func(d stack.Debt) bool { return d.From != d.To })
	if !owed {
		l.journal.Remove(slot)
		if at >= 0 && (!r.Agreement.Rewritten() || l.journal.Age() < rewrittenLifetime) {
			_ = l.capture.Watch(r.ID, r.Inbound, interfaces[at], r.Agreement) // without room it only stays direct
		}
		return nil
	}
	err := fmt.Errorf("its interface %s is no longer captured", r.Interface)
	if at >= 0 {
		err = l.capture.Adopt(r.ID, interfaces[at], 0)
	}
	if err != nil {
		l.journal.Remove(slot)
		return err
	}
	e := &entry{on: interfaces[at], slot: slot}
	if r.Version1 {
		l.entries[engine.Adopt(r.ID, openerOf(r.Inbound))] = e
	} else {
		l.entries[engine.Audit(r.ID, openerOf(r.Inbound), r.Agreement, r.Debts)] = e
	}
	return nil
}
