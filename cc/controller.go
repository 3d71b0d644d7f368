// Package cc holds longhaul's congestion-control algorithms.
//
// The sender measures and the algorithm decides: events go in, and a window
// and a pacing rate come out. Nothing here reads a clock, takes a lock or does
// I/O, so the simulator and the proxy run the same code.
package cc

import "time"

// Controller decides how fast one flow sends. Calls never overlap.
//
// For one acknowledgment the order is OnUndo, OnLoss for each run it shows lost,
// OnRecovered, OnCongestion and last OnAck. Timers cause OnLoss and OnCongestion
// alone.
type Controller interface {
	// OnSend precedes the decision to transmit after a pause in which the
	// application had supplied nothing, so it may still change the window.
	OnSend(Send)
	// OnAck reports newly delivered data, during recovery too.
	OnAck(Ack)
	// OnLoss reports each run of data as it is declared lost. Algorithms that
	// react once per window can ignore it.
	OnLoss(Loss)
	// OnCongestion starts an episode. Losses and marks start at most one per
	// window of data; a timeout may interrupt one. On return the window is the
	// one to hold when the episode ends, or after a timeout the one to restart from.
	OnCongestion(Congestion) Reduction
	// OnRecovered ends an episode: all that was outstanding at its start has
	// been delivered.
	OnRecovered(Recovered)
	// OnUndo says that the latest episode was spurious, and ends it if it has
	// not ended. Timeouts that interrupted the episode are undone with it.
	OnUndo(Flow)
	// State returns the current decision. It is called for every packet.
	State() State
}

// Flow is the sender's view of the connection, after the event that carries it.
type Flow struct {
	Now Time
	// MSS is the payload of a full segment. It follows the path MTU.
	MSS Bytes
	// SmoothedRTT is RFC 6298's, and MinRTT the least sample of the last few
	// minutes. Both are zero until there is a sample.
	SmoothedRTT, MinRTT time.Duration
	// InFlight is believed to be in the network: RFC 6675's pipe.
	InFlight Bytes
	// Outstanding is sent and not cumulatively acknowledged: RFC 5681's FlightSize.
	Outstanding Bytes
	// Delivered and Lost are totals since the flow began.
	Delivered, Lost Bytes
	// Recovering is set during an episode that a loss or a mark started, but
	// not while the window grows again after a timeout.
	Recovering bool
}

// Send reports that the application has supplied data again.
type Send struct {
	Flow
	// Idle is the time since the last transmission if nothing is outstanding,
	// and otherwise zero.
	Idle time.Duration
	// RTO is the current retransmission timeout.
	RTO time.Duration
}

// Ack reports an acknowledgment that delivered something.
type Ack struct {
	Flow
	// Acked is newly delivered, cumulatively or selectively. No byte counts twice,
	// except after a timeout if the peer reneged or has no SACK.
	Acked Bytes
	// NewlyLost is what this acknowledgment showed to be lost.
	NewlyLost Bytes
	// RTT is this acknowledgment's sample, or zero if it gave none.
	RTT time.Duration
	// RoundStart is set on the first acknowledgment for data sent after the
	// previous round started: once per round trip.
	RoundStart bool
	// FairShare is an equal part, among this host's busy flows on the path, of the most
	// that it has lately carried. It is zero for a flow that is alone, or if it is not known.
	FairShare Rate
	// Stalled is how long, in all, a busy host has kept the flow from sending on time.
	Stalled time.Duration
	// WindowLimited is set if the window held data back during this round trip
	// or the one before, rather than the receiver, the application or a rate cap.
	WindowLimited bool
	// MaxInFlight is the peak of InFlight over the same span.
	MaxInFlight Bytes
	// Sample measures the flight of the most recently sent data that was delivered.
	Sample RateSample
}

// RateSample is a delivery-rate sample in the manner of draft-ietf-ccwg-bbr.
type RateSample struct {
	// Rate is Delivered over Interval, or zero if the interval was too short to trust.
	Rate     Rate
	Interval time.Duration
	// Delivered and Lost count from the transmission to its acknowledgment.
	Delivered, Lost Bytes
	// PriorDelivered is Flow.Delivered as it stood at the transmission.
	PriorDelivered Bytes
	// InFlight is Flow.InFlight just after the transmission.
	InFlight Bytes
	// AppLimited is set if the sample may understate the path, because the
	// application had supplied too little to fill it.
	AppLimited bool
}

// Loss reports a run of data, sent in one burst, that is now declared lost.
type Loss struct {
	Flow
	Size Bytes
	// InFlightAtSend is Flow.InFlight just after the run was sent.
	InFlightAtSend Bytes
	// LostSinceSend is all that was declared lost since then, this run included.
	LostSinceSend Bytes
	// PriorDelivered is Flow.Delivered as it stood when the run was sent.
	PriorDelivered Bytes
	// AppLimited is as in RateSample.
	AppLimited bool
}

// Cause is the signal that starts a congestion episode.
type Cause int

// The causes of an episode.
const (
	CauseLoss    Cause = iota // acknowledgments showed a loss
	CauseECN                  // the receiver echoed a mark
	CauseTimeout              // the retransmission timer expired
)

// Congestion reports the start of an episode.
type Congestion struct {
	Flow
	Cause Cause
	// Repeated is set for a timeout that interrupts an episode, whose
	// reduction of the threshold still stands.
	Repeated bool
}

// Reduction is how the sender gets down to the window of an episode.
type Reduction int

// The ways to reduce.
const (
	// ReduceProportionally spreads the reduction over the round trip (RFC 6937).
	ReduceProportionally Reduction = iota
	// ReduceDirectly has the sender obey State().Window throughout, for
	// algorithms that govern their own recovery.
	ReduceDirectly
)

// Recovered reports the end of an episode.
type Recovered struct {
	Flow
	// Cause is the latest signal of the episode.
	Cause Cause
	// Retransmitted, DeclaredLost and Marked count the episode's data that was
	// resent, declared lost, and acknowledged with a congestion echo.
	Retransmitted, DeclaredLost, Marked Bytes
}

// State is a controller's decision, and what operators see of its reasons.
type State struct {
	// Window bounds Flow.InFlight. The sender allows one segment at the least.
	Window Bytes
	// PacingRate spaces transmissions; zero leaves them unpaced.
	PacingRate Rate
	// BurstScale, if it is above zero and below one, shrinks the sender's bursts to that
	// part of their usual size. That costs CPU, and suits a short buffer.
	BurstScale float64

	// Threshold is the slow-start threshold, or zero if there is none.
	Threshold Bytes
	// DelayWindow is the part of Window that Compound TCP's dwnd supplies.
	DelayWindow Bytes
	// Phase names what the algorithm is doing, such as "slow-start".
	Phase string
	// Unvalidated is set during new-CWV's non-validated phase.
	Unvalidated bool
}

// Start is what is known of a flow when its controller is made.
type Start struct {
	Flow
	// Window is zero for a new flow. A flow that changes algorithm brings its
	// window along, and slow-starts only if that is below Threshold.
	Window, Threshold Bytes
	// SACK is set if the peer acknowledges selectively.
	SACK bool
	// Seed is the only source of randomness an algorithm may use.
	Seed uint64
}
