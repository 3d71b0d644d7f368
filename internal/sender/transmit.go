package sender

import "github.com/longhaul-proxy/longhaul/cc"

// runAllowance is how many runs a flow may have beyond those that full
// segments account for. It bounds the cost of tiny writes and tiny SACKs.
const runAllowance = 1024

// Transmission is a burst to put on the wire now. With no payload and no FIN
// it is a zero-window probe, whose Start lies just below what is acknowledged.
type Transmission struct {
	// Range is the payload, to be cut into segments of MSS bytes.
	Range
	MSS cc.Bytes
	// FIN follows the payload.
	FIN bool
	// Push is set if the payload is the last supplied so far.
	Push bool
	// Retransmission must not be sent as ECN-capable (RFC 3168, 6.1.5).
	Retransmission bool
	// CWR announces a reduced window.
	CWR bool
}

// Next runs the timers and returns a transmission, if one is due. The sender
// takes it as sent.
func (s *Sender) Next(now cc.Time) (Transmission, bool) {
	if probe, ok := s.expire(now); ok || s.err != nil {
		return probe, ok
	}
	s.timers.resume = 0
	state := s.controller.State()
	if s.config.Unpaced {
		state.PacingRate = 0
	}
	mss := s.mss.current
	window := max(state.Window, mss)
	burst := wholeSegments(min(s.quantum(now, &state, window), s.config.MaxBurst), mss)

	rng, ok := s.candidate(now, max(burst, mss), window)
	if !ok {
		return Transmission{}, false
	}
	room := s.room(window)
	if rng.Len() > room {
		rng.End = rng.Start.Add(wholeSegments(room, mss))
		// A few more ACKs make room for a whole burst, which costs less per byte.
		worthWaiting := state.PacingRate > 0 && !s.episode.active && room < window/8
		if rng.Len() <= 0 || worthWaiting && s.pacer.postpone(now, &s.timers.resume) {
			s.usage.limited = true
			return s.hold(now, LimitWindow)
		}
	}
	if s.pacer.next > now {
		s.timers.resume = s.pacer.wait()
		// An algorithm that measures the path takes the cap for it, and paces near that.
		if c := s.pacer.cap; c != nil && state.PacingRate >= c.Rate()*3/4 {
			return s.hold(now, LimitRate)
		}
		// It does the same with the peer's window.
		if peer := s.windowEnd.Sub(s.una); peer < window && state.PacingRate.Over(s.rtt.smoothed) >= peer*3/4 {
			return s.hold(now, LimitReceiver)
		}
		return s.hold(now, LimitWindow)
	}
	sizeProbe := s.mss.probeSize(now)
	if sizeProbe > 0 && s.fitsSizeProbe(rng, sizeProbe, window) {
		if sizeProbe > room {
			s.usage.limited = true
			return s.hold(now, LimitWindow)
		}
		rng.End = rng.Start.Add(sizeProbe)
	} else {
		sizeProbe = 0
	}
	if at := s.pacer.admitUnderCap(now, rng.Len()); at > now {
		// The wait does not make samples application-limited. BBR would discard
		// them all, and so never learn that the path is full.
		s.timers.resume = at
		return s.hold(now, LimitRate)
	}
	s.pacer.sent(now, rng.Len(), state.PacingRate)
	return s.transmit(now, rng, sizeProbe > 0), true
}

// Defer says that Next will not be called for a while, because the path is full.
func (s *Sender) Defer(now cc.Time) {
	s.pacer.armed = false // so the wait is no stall
	s.limits.enter(now, LimitWindow)
}

func wholeSegments(n, mss cc.Bytes) cc.Bytes { return max(0, n-n%mss) }

func (s *Sender) hold(now cc.Time, limit Limit) (Transmission, bool) {
	s.limits.enter(now, limit)
	return Transmission{}, false
}

// crowded reports whether there are more runs than n bytes call for.
func (s *Sender) crowded(n cc.Bytes) bool {
	return s.board.index.count > runAllowance+2*int(n/s.mss.current)
}

// candidate returns up to burst bytes that the peer has room for: the lowest
// lost data, or else new data.
func (s *Sender) candidate(now cc.Time, burst, window cc.Bytes) (Range, bool) {
	if s.onTrial() {
		if rng, ok := s.newData(now, burst, window); ok || s.next > s.episode.end {
			return rng, ok
		}
	}
	if lost, ok := s.board.firstLost(burst); ok {
		// The first segment goes even into a window that shrank, as its probe.
		if lost.End = min(lost.End, max(s.windowEnd, s.una.Add(s.mss.current))); lost.Len() > 0 {
			return lost, true
		}
	}
	return s.newData(now, burst, window)
}

// newData returns up to burst bytes that were never sent, or notes why not.
func (s *Sender) newData(now cc.Time, burst, window cc.Bytes) (Range, bool) {
	mss := s.mss.current
	waiting, open := min(s.end.Sub(s.next), burst), s.windowEnd.Sub(s.next)
	if open > 0 {
		s.timers.persist, s.timers.windowProbes = 0, 0
	}
	limit := LimitReceiver
	switch {
	case waiting == 0 && s.backlogged && open < 2*mss+s.windowEnd.Sub(s.una)/16:
		// A supplier that keeps to the peer's window stops a little short of its edge.
	case waiting == 0 && s.backlogged:
		limit = LimitSupply
	case waiting == 0:
		limit = LimitApplication
		if s.inFlight()+mss <= window {
			s.sampler.markAppLimited(s.inFlight())
		} else {
			s.usage.limited = true
		}
	case s.crowded(max(window, s.outstanding())):
		limit = LimitWindow
	case waiting <= open:
		return Range{s.next, s.next.Add(waiting)}, true
	case open >= mss:
		return Range{s.next, s.next.Add(wholeSegments(open, mss))}, true
	case open > 0 && s.outstanding() == 0:
		// No ACK is coming to open the window further, so use the sliver.
		return Range{s.next, s.windowEnd}, true
	default:
		s.awaitWindow(now)
	}
	s.limits.enter(now, limit)
	return Range{}, false
}

// room returns how much congestion control allows now.
func (s *Sender) room(window cc.Bytes) cc.Bytes {
	e := &s.episode
	room := window - s.inFlight()
	if e.active && e.proportional {
		room = e.quota
	}
	if s.inFlight() == 0 || e.active && e.urgent && s.board.lostBytes > 0 {
		return max(room, s.mss.current)
	}
	return room
}

// transmit records rng as sent.
func (s *Sender) transmit(now cc.Time, rng Range, sizeProbe bool) Transmission {
	if s.outstanding() == 0 {
		s.sampler.restart(now)
		s.timers.progress(now)
	}
	if s.outstanding() == 0 || rng.Start == s.una && !s.dupAcks.dragging() {
		s.restartRetransmitTimer(now)
	}
	t := Transmission{Range: rng, MSS: s.mss.current, Retransmission: rng.Start < s.next}
	if t.FIN = s.closed && rng.End == s.end; t.FIN {
		t.End--
	}
	t.Push = t.Len() > 0 && t.End == s.dataEnd()
	if sizeProbe {
		t.MSS = rng.Len()
		s.mss.probeSent(t.MSS)
	}

	st := s.newStamp(now, rng.Len())
	st.retransmitted, st.sizeProbe = t.Retransmission, sizeProbe
	s.board.send(rng, st)
	s.lastSent = now
	s.usage.peak = max(s.usage.peak, s.inFlight())
	s.episode.sent += rng.Len()
	s.episode.quota -= rng.Len()
	s.episode.urgent = false

	if t.Retransmission {
		s.counters.Retransmitted += t.Len()
		s.pacer.observeRetransmission(t.Len(), s.window(), s.next)
		s.counters.Retransmissions += int64((rng.Len() + t.MSS - 1) / t.MSS)
		if s.episode.active {
			s.episode.retransmitted += t.Len()
			s.undo.noteRetransmission(now, rng, s.episode.cause)
		}
		return t
	}
	s.next = rng.End
	if t.Len() > 0 {
		t.CWR, s.announceReduction = s.announceReduction, false
	}
	s.armTailProbe(now)
	return t
}

func (s *Sender) newStamp(now cc.Time, n cc.Bytes) stamp {
	s.counters.Bursts++
	return stamp{serial: uint64(s.counters.Bursts), sentAt: now, flight: s.sampler.record(s.inFlight() + n)}
}
