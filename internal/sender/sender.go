// Package sender decides, for one TCP connection, when to send and what to
// resend: scoreboard, RACK-TLP (RFC 8985), PRR (RFC 6937), the retransmission
// timer (RFC 6298), undo, zero-window probes and pacing.
//
// It is pure. It holds no payload, time is an argument that is never negative,
// and positions are 64-bit stream offsets that never wrap. To drive it, report
// what happens with Supply, Close, OnAck and the setters. After that, and at
// Deadline, call Next until it has nothing more, and transmit all that it returns.
package sender

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// Seq is an offset in the stream. The first byte is 0, and the FIN takes the
// offset after the last.
type Seq int64

// Add returns the offset n bytes after s.
func (s Seq) Add(n cc.Bytes) Seq { return s + Seq(n) }

// Sub returns how far after t the offset s is.
func (s Seq) Sub(t Seq) cc.Bytes { return cc.Bytes(s - t) }

// Range is the offsets from Start up to but not including End.
type Range struct{ Start, End Seq }

// Len returns the number of offsets in r.
func (r Range) Len() cc.Bytes { return r.End.Sub(r.Start) }

func (r Range) covers(o Range) bool { return r.Start <= o.Start && o.End <= r.End }

// ErrTimeout means that the peer stopped answering.
var ErrTimeout = errors.New("the peer stopped acknowledging")

// Config is what the handshake settled.
type Config struct {
	// MSS is the payload of a full segment.
	MSS cc.Bytes
	// MaxBurst bounds one Transmission; zero means cc.MaxBurst.
	MaxBurst cc.Bytes
	// PeerWindow is the peer's first receive window.
	PeerWindow cc.Bytes
	// RTT is the handshake's round trip, or zero if it is not known.
	RTT time.Duration
	// SACK and ECN are set if both ends agreed to them.
	SACK, ECN bool
	// Unpaced ignores the algorithm's pacing rate, for a peer microseconds away.
	Unpaced    bool
	Congestion cc.Settings
	Seed       uint64
}

// Sender is the sending half of one connection.
type Sender struct {
	config     Config
	controller cc.Controller

	// una <= next <= end: acknowledged, sent and supplied. end counts the FIN.
	una, next, end Seq
	closed         bool
	// backlogged is set while the application is known to have more data.
	backlogged bool
	windowEnd  Seq // right edge of the peer's window
	// vouched is una plus all that duplicate ACKs have counted as delivered.
	vouched Seq
	// skipped is the payload below una that was never sent.
	skipped cc.Bytes

	board    scoreboard
	rack     rack
	dupAcks  dupAcks
	rtt      rttEstimator
	copies   copies
	sampler  sampler
	episode  episode
	undo     undoState
	tail     tailProbe
	timers   timers
	pacer    pacer
	mss      mssSearch
	usage    windowUsage
	limits   limitClock
	counters Counters

	lastSent  cc.Time
	fairShare cc.Rate
	hurried   bool // see Hurry
	// announceReduction asks for CWR on the next new data.
	announceReduction bool
	err               error
}

// New returns the sender of a connection that has just been established.
func New(now cc.Time, config Config) (*Sender, error) {
	if config.MSS <= 0 {
		return nil, errors.New("the MSS must be positive")
	}
	if config.MaxBurst == 0 {
		config.MaxBurst = cc.MaxBurst
	}
	s := &Sender{
		config:    config,
		windowEnd: Seq(config.PeerWindow),
		mss:       newMSSSearch(config.MSS),
		limits:    limitClock{since: now},
		lastSent:  now,
	}
	if config.RTT > 0 {
		s.rtt.observe(now, config.RTT)
	}
	if err := s.SetCongestion(now, config.Congestion); err != nil {
		return nil, err
	}
	return s, nil
}

// SetCongestion changes the algorithm of a live flow, which keeps its window and
// slow-start threshold. After an error the old algorithm stays.
func (s *Sender) SetCongestion(now cc.Time, settings cc.Settings) error {
	start := cc.Start{Flow: s.flow(now), SACK: s.config.SACK, Seed: s.config.Seed}
	start.Recovering = false
	if s.delivered() > 0 { // or else the window says nothing of the path
		start.Window, start.Threshold = s.window(), cmp.Or(s.controller.State().Threshold, math.MaxInt64)
	}
	controller, err := cc.New(settings, start)
	if err != nil {
		return err
	}
	s.controller, s.config.Congestion = controller, settings
	// The new controller did not see the episode begin, and must not see it end.
	s.episode.inherited = true
	s.undo.possible, s.undo.timeout = false, timeoutReal
	return nil
}

// SetRateCap puts the flow under a cap that others may share; nil lifts it.
func (s *Sender) SetRateCap(c *RateCap) { s.pacer.setCap(c) }

// SetFairShare sets what the algorithm is told as cc.Ack.FairShare.
func (s *Sender) SetFairShare(rate cc.Rate) { s.fairShare = rate }

// Supply appends n bytes to the stream. backlogged says that the application
// is known to have more, so running dry will not be the application's doing.
func (s *Sender) Supply(now cc.Time, n cc.Bytes, backlogged bool) {
	if s.closed {
		return
	}
	if s.next == s.end && !s.backlogged {
		resumed := cc.Send{Flow: s.flow(now), RTO: s.rtt.timeout()}
		if s.una == s.next {
			resumed.Idle = now.Sub(s.lastSent)
		}
		s.controller.OnSend(resumed)
	}
	s.end = s.end.Add(n)
	s.backlogged = backlogged
}

// Close ends the stream with a FIN.
func (s *Sender) Close() {
	if !s.closed {
		s.closed, s.backlogged = true, false
		s.end++
	}
}

// Acknowledged returns the offset below which the peer has everything.
func (s *Sender) Acknowledged() Seq { return s.una }

// Sent returns the offset that new data will start at.
func (s *Sender) Sent() Seq { return s.next }

// Position returns the offset for a segment without payload: Sent, unless the
// peer has shrunk its window and would ignore a segment there.
func (s *Sender) Position() Seq { return max(s.una, min(s.next, s.windowEnd)) }

// WindowEnd returns the right edge of the peer's window.
func (s *Sender) WindowEnd() Seq { return s.windowEnd }

// WindowShut reports whether the peer has no room for the next byte that it lacks.
func (s *Sender) WindowShut() bool { return s.windowEnd <= s.una }

// AllowedRate returns about how fast the window, pacing and any cap let the flow send.
func (s *Sender) AllowedRate() cc.Rate {
	rate := cc.RateOf(s.window(), cmp.Or(s.rtt.smoothed, initialRTO))
	if pacing := s.controller.State().PacingRate; pacing > 0 {
		rate = min(rate, pacing)
	}
	if s.pacer.cap != nil {
		return min(rate, s.pacer.cap.Rate())
	}
	return rate
}

// Memory returns how much the scoreboard takes. A peer that reports many holes makes it grow.
func (s *Sender) Memory() cc.Bytes { return cc.Bytes(s.board.index.count+s.board.spares) * runSize }

// Unsent returns what has been supplied and never transmitted.
func (s *Sender) Unsent() cc.Bytes { return max(0, s.dataEnd().Sub(s.next)) }

// Drained reports whether all that was supplied, and any FIN, is acknowledged.
func (s *Sender) Drained() bool { return s.una == s.end }

// Finished reports whether the FIN is acknowledged.
func (s *Sender) Finished() bool { return s.closed && s.Drained() }

// SmoothedRTT returns RFC 6298's estimate, or zero before the first sample.
func (s *Sender) SmoothedRTT() time.Duration { return s.rtt.smoothed }

// Err returns ErrTimeout once the sender has given up.
func (s *Sender) Err() error { return s.err }

func (s *Sender) dataEnd() Seq {
	if s.closed {
		return s.end - 1
	}
	return s.end
}

// isFIN reports whether what starts at seq is the FIN alone. Its acknowledgment
// says nothing of the path: a peer that is a proxy holds it back while it drains.
func (s *Sender) isFIN(seq Seq) bool { return s.closed && seq == s.dataEnd() }

func (s *Sender) outstanding() cc.Bytes { return s.next.Sub(s.una) }

func (s *Sender) inFlight() cc.Bytes { return max(0, s.board.inFlight-s.dupAcks.arrived) }

func (s *Sender) delivered() cc.Bytes { return s.sampler.delivered }

func (s *Sender) window() cc.Bytes { return max(s.controller.State().Window, s.mss.current) }

func (s *Sender) flow(now cc.Time) cc.Flow {
	return cc.Flow{
		Now:         now,
		MSS:         s.mss.current,
		SmoothedRTT: s.rtt.smoothed,
		MinRTT:      s.rtt.least(),
		InFlight:    s.inFlight(),
		Outstanding: s.outstanding(),
		Delivered:   s.delivered(),
		Lost:        s.sampler.lost,
		Recovering:  s.episode.recovering() && !s.episode.inherited,
	}
}
