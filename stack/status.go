package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

// State is how far a flow has come.
type State int

// The states.
const (
	Connecting  State = iota
	Established       // both ends may send
	Closing           // an end has finished or reset
	Orphaned          // an earlier process split it, and it is being audited or reset
)

// Stage is how far the engine has taken a flow over.
type Stage int

// The stages.
const (
	Split    Stage = iota // it acknowledges data itself, or will once the handshake is over
	Attended              // it only forwards packets
	Leaving               // it is delivering what it owes, before the kernel goes on alone
	Bridged               // it has no route, and the engine only makes up for its rewritten handshake
)

// Limit is what keeps the WAN leg from sending more.
type Limit int

// The limits.
const (
	LimitApplication Limit = iota // it has supplied nothing more
	LimitWindow                   // the algorithm's window or pacing rate
	LimitReceiver                 // the peer's receive window
	LimitRate                     // the policy's cap
	LimitMemory                   // the budget has narrowed the application's window
	limitCount
)

// Status is a snapshot of a flow. But for State, Stage and Undelivered, it describes the WAN leg.
type Status struct {
	State State
	Stage Stage
	// Undelivered is what each side has yet to acknowledge.
	Undelivered [2]cc.Bytes

	ECN bool
	// ScaleRaised is set if the peer was shown a larger window scale than the application's.
	ScaleRaised               bool
	Congestion                cc.State
	MSS, InFlight, PeerWindow cc.Bytes
	SmoothedRTT, MinRTT       time.Duration
	DeliveryRate              cc.Rate
	// Limit prevailed in the last second or two, and Limited is the time spent under each.
	Limit   Limit
	Limited [limitCount]time.Duration

	// Sent is acknowledged by the peer, and Received is taken from it.
	Sent, Received, Retransmitted cc.Bytes
	// Retransmissions counts segments, and LossEvents episodes of loss or marks.
	Retransmissions, LossEvents, Timeouts int64
}

// Status returns a snapshot. It is valid up to and including Owner.Closed.
func (f *Flow) Status() (status Status) {
	// If the algorithm panics here, it does so on the flow's next packet too.
	attempt(func() { status = f.phase.status(f.engine.now()) })
	if f.earlier != nil {
		status.addCounters(f.earlier)
	}
	return status
}

func (s *Status) addCounters(o *Status) {
	s.Sent, s.Received, s.Retransmitted = s.Sent+o.Sent, s.Received+o.Received, s.Retransmitted+o.Retransmitted
	s.Retransmissions, s.LossEvents, s.Timeouts = s.Retransmissions+o.Retransmissions, s.LossEvents+o.LossEvents, s.Timeouts+o.Timeouts
	for limit, spent := range o.Limited {
		s.Limited[limit] += spent
	}
}

var senderLimits = [...]Limit{
	sender.LimitApplication: LimitApplication, sender.LimitSupply: LimitApplication,
	sender.LimitWindow: LimitWindow, sender.LimitReceiver: LimitReceiver, sender.LimitRate: LimitRate,
}

func (c *connection) status(now cc.Time) Status {
	lan, wan := c.legs[LAN], c.legs[WAN]
	stats := wan.sender.Stats(now)
	status := Status{
		State: Established, Undelivered: [2]cc.Bytes{LAN: lan.out.queue.len(), WAN: wan.out.queue.len()},
		ScaleRaised: c.agreement.shownScale > c.agreement.ends[LAN].scale,
		ECN:         wan.ecn, Congestion: stats.State, MSS: stats.MSS, InFlight: stats.InFlight, PeerWindow: stats.PeerWindow,
		SmoothedRTT: stats.SmoothedRTT, MinRTT: stats.MinRTT, DeliveryRate: stats.DeliveryRate, Limit: senderLimits[stats.Limit],
		Sent: stats.Acknowledged, Received: cc.Bytes(wan.in.received) - wan.resync.missed, Retransmitted: stats.Retransmitted,
		Retransmissions: stats.Retransmissions, LossEvents: stats.LossEvents, Timeouts: stats.Timeouts,
	}
	if lan.in.state != streamOpen || wan.in.state != streamOpen || c.reset.state != notReset {
		status.State = Closing
	}

	if c.isLeaving() {
		status.Stage = Leaving
	}

	// The sender knows only that it ran dry. It is our doing when the application's
	// window was narrowed for lack of memory.
	for limit, spent := range stats.Limited {
		status.Limited[senderLimits[limit]] += spent
	}
	status.Limited[LimitMemory] = lan.window.shortage.total(&stats)
	status.Limited[LimitApplication] -= status.Limited[LimitMemory]
	if stats.Limit == sender.LimitSupply && lan.window.shortage.active {
		status.Limit = LimitMemory
	}
	return status
}
