package proxy

import (
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/internal/host/conntrack"
	"github.com/longhaul-proxy/longhaul/stack"
)

const (
	// relaxPause lets flows gather, so that many short ones cost few wake-ups.
	relaxPause = 10 * time.Millisecond
	// relaxBacklog is how many flows may wait. A loop splits far fewer in a pause.
	relaxBacklog = 16384
	// relaxRetry follows a failure, since each try can make the kernel run modprobe.
	relaxRetry = time.Minute
)

// relaxer has conntrack stop checking the windows of split flows, away from the loops.
// That is done at the split, since a crash would leave no time for it.
type relaxer struct {
	log   *zap.Logger
	queue chan stack.FlowID
	done  chan struct{}
	table trackerTable
	// failedAt is zero until the first failure, which alone is logged.
	failedAt time.Time
}

// trackerTable is a conntrack.Table, but in tests.
type trackerTable interface {
	Relax(local, remote netip.AddrPort) error
	Close()
}

func newRelaxer(log *zap.Logger) *relaxer {
	r := &relaxer{log: log, queue: make(chan stack.FlowID, relaxBacklog), done: make(chan struct{}), table: new(conntrack.Table)}
	go r.run()
	return r
}

func (r *relaxer) add(id stack.FlowID) {
	select {
	case r.queue <- id:
	default:
	}
}

func (r *relaxer) run() {
	defer close(r.done)
	defer r.table.Close()
	for first := range r.queue {
		batch := []stack.FlowID{first}
		for range len(r.queue) {
			batch = append(batch, <-r.queue)
		}
		if conntrack.ChecksWindows() {
			r.relax(time.Now(), batch)
		}
		time.Sleep(relaxPause)
	}
}

func (r *relaxer) relax(now time.Time, flows []stack.FlowID) {
	if now.Sub(r.failedAt) < relaxRetry {
		return
	}
	for _, id := range flows {
		err := r.table.Relax(id.Local, id.Remote)
		if err == nil {
			continue
		}
		if r.failedAt.IsZero() {
			r.log.Warn("conntrack cannot be told of split flows, so it may break them after a stop or a crash", zap.Error(err),
				zap.String("remedy", "Load the module nf_conntrack_netlink, or set net.netfilter.nf_conntrack_tcp_be_liberal to 1."))
		}
		r.failedAt = now
		return
	}
}

// close returns once all that was added has been dealt with.
func (r *relaxer) close() {
	close(r.queue)
	<-r.done
}
