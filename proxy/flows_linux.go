package proxy

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/host/capture"
	"github.com/longhaul-proxy/longhaul/stack"
)

// view is a flow's snapshot as it is taken while the loop waits. Making a Flow
// of it allocates, and is left for afterwards.
type view struct {
	id stack.FlowID
	accountKey
	interfaceName string
	inbound       bool
	age           time.Duration
	status        stack.Status
	// left is set once the flow has gone back to the kernel.
	left stack.Left
}

func viewOf(f *stack.Flow, e *entry) view {
	return view{
		id: f.ID, accountKey: e.account.accountKey, interfaceName: e.on.Name,
		inbound: f.Opener == stack.WAN, age: e.age + clock().Sub(f.Started), status: f.Status(),
	}
}

// Flows returns the open connections on the policy's routes, oldest first. Those
// that the kernel carries are among them, so with many it takes a while.
func (p *Proxy) Flows() []Flow {
	flows := p.CarriedFlows()
	carried := make(map[stack.FlowID]bool, len(flows))
	for _, f := range flows {
		carried[stack.FlowID{Local: f.Local, Remote: f.Remote}] = true
	}
	var table *config.Table
	p.shards[0].inspect(func() { table = p.shards[0].ledger.table })
	err := p.capture.Watches(func(w capture.Watch) {
		if route := table.Lookup(w.ID.Local, w.ID.Remote, w.Inbound); route != nil && !route.Bypass && !carried[w.ID] {
			flows = append(flows, watchedFlow(&w, route))
		}
	})
	if err != nil {
		p.log.Debug("the list of flows is incomplete", zap.Error(err))
	}
	slices.SortFunc(flows, func(a, b Flow) int { return cmp.Compare(b.Age, a.Age) })
	return flows
}

func watchedFlow(w *capture.Watch, route *config.Route) Flow {
	f := Flow{
		Local: w.ID.Local, Remote: w.ID.Remote, Route: route.Name, Algorithm: route.Congestion.Algorithm, Interface: w.Interface.Name,
		Inbound: w.Inbound, State: stateNames[stack.Established], Stage: StageWatched, Age: w.Age, Counters: tally{}.counters(),
	}
	if w.HalfClosed {
		f.State = stateNames[stack.Closing]
	}
	switch {
	case w.Unsplittable:
		f.Reason = "its handshake has an option that a split would break, or lacks SACK or window scaling"
	case w.TooShort:
		f.Reason = fmt.Sprintf("its round trip of %v is too short to gain from a split", w.Agreement.RTT.Round(10*time.Microsecond))
	case w.Resting:
		f.Reason = "it did not get through the proxy, or the proxy had no room for it; that will be tried again"
	case w.Unheard:
		f.Reason = "it has carried no data since the proxy started, and may have closed while none ran"
	default:
		f.Reason = "it is not carrying bulk"
	}
	return f
}

// CarriedFlows returns the flows whose packets cross the proxy, in no order.
func (p *Proxy) CarriedFlows() []Flow {
	flows := []Flow{}
	for _, s := range p.shards {
		views := s.views()
		flows = slices.Grow(flows, len(views))
		for i := range views {
			flows = append(flows, views[i].flow())
		}
	}
	return flows
}

func (s *shard) views() []view {
	var count int
	s.inspect(func() { count = len(s.ledger.entries) })
	views := make([]view, 0, count+count/8) // so that the loop does not wait for it to grow
	s.inspectFlows(func(f *stack.Flow, e *entry) {
		if e.account != nil {
			views = append(views, viewOf(f, e))
		}
	})
	return views
}

var (
	stateNames   = map[stack.State]string{stack.Connecting: "connecting", stack.Established: "established", stack.Closing: "closing"}
	stageNames   = map[stack.Stage]Stage{stack.Split: StageSplit, stack.Attended: StageAttended, stack.Bridged: StageAttended, stack.Leaving: StageLeaving}
	stageReasons = map[stack.Stage]string{
		stack.Attended: "the proxy does not yet have a copy of all that is in flight",
		stack.Bridged:  "its route has gone, and the proxy only converts the windows of its rewritten handshake",
		stack.Leaving:  "the proxy is delivering what it has acknowledged, and will then leave it to the kernel",
	}
	limitNames = map[stack.Limit]Limit{
		stack.LimitApplication: LimitApplication, stack.LimitWindow: LimitWindow, stack.LimitReceiver: LimitReceiver,
		stack.LimitRate: LimitRate, stack.LimitMemory: LimitMemory,
	}
)

func (v *view) flow() Flow {
	s := &v.status
	f := Flow{
		Local: v.id.Local, Remote: v.id.Remote, Route: v.route, Algorithm: v.algorithm, Interface: v.interfaceName,
		Inbound: v.inbound, State: stateNames[s.State], Stage: stageNames[s.Stage], Reason: stageReasons[s.Stage], Age: v.age,
		MSS: s.MSS, Window: s.Congestion.Window, DelayWindow: s.Congestion.DelayWindow, Threshold: s.Congestion.Threshold,
		PeerWindow: s.PeerWindow, InFlight: s.InFlight, RTT: s.SmoothedRTT, MinRTT: s.MinRTT,
		PacingRate: s.Congestion.PacingRate, DeliveryRate: s.DeliveryRate, Phase: s.Congestion.Phase, Unvalidated: s.Congestion.Unvalidated,
		ECN: s.ECN, ScaleRaised: s.ScaleRaised, Limit: limitNames[s.Limit], Undelivered: s.Undelivered[stack.WAN], Counters: tallyOf(s).counters(),
	}
	if v.left != "" {
		f.Stage, f.Reason = StageWatched, v.left.Error()
	}
	return f
}
