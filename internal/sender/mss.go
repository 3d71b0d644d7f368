package sender

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// blackHoleTimeouts in a row suggest that large segments vanish silently.
	blackHoleTimeouts = 3
	// baseMSS is RFC 4821's size that nearly every path carries, and floorMSS
	// fits the 576 bytes that every IPv4 host must take.
	baseMSS  cc.Bytes = 1024
	floorMSS cc.Bytes = 512
	// The search stops within searchPrecision of the limit, and starts over
	// after searchInterval.
	searchPrecision cc.Bytes = 16
	searchInterval           = 10 * time.Minute
	// probeWindow is the window, in segments, that keeps ACKs flowing around a
	// lost size probe.
	probeWindow = 8
)

// mssSearch is packetization-layer path MTU discovery (RFC 4821). It rests
// until timeouts suggest a black hole. Since an outage looks the same, the
// first probe afterwards tries the full size.
type mssSearch struct {
	// current <= high <= ceiling: known to pass, not known to fail, and allowed.
	current, high, ceiling cc.Bytes
	probing                cc.Bytes // the size of the outstanding probe, if any
	nextProbe              cc.Time
}

func newMSSSearch(mss cc.Bytes) mssSearch { return mssSearch{current: mss, high: mss, ceiling: mss} }

// suspectBlackHole shrinks the MSS, if that would shrink a burst that is stuck.
func (m *mssSearch) suspectBlackHole(now cc.Time, stuck cc.Bytes) {
	for _, size := range [...]cc.Bytes{baseMSS, floorMSS} {
		if size < min(m.current, stuck) {
			*m = mssSearch{current: size, high: m.ceiling, ceiling: m.ceiling, nextProbe: now}
			return
		}
	}
}

// probeSize returns the size to try now, or zero.
func (m *mssSearch) probeSize(now cc.Time) cc.Bytes {
	switch {
	case m.current == m.ceiling || m.probing > 0 || now < m.nextProbe:
		return 0
	case m.high == m.ceiling:
		return m.ceiling
	default:
		return (m.current + m.high + 1) / 2
	}
}

func (m *mssSearch) probeSent(size cc.Bytes) { m.probing = size }

func (m *mssSearch) abandonProbe() { m.probing = 0 }

func (m *mssSearch) probeArrived(now cc.Time) {
	m.current = max(m.current, m.probing)
	m.conclude(now)
}

func (m *mssSearch) probeLost(now cc.Time) {
	if m.probing > 0 {
		m.high = m.probing - 1
	}
	m.conclude(now)
}

func (m *mssSearch) conclude(now cc.Time) {
	m.probing = 0
	if m.high-m.current < searchPrecision {
		m.high, m.nextProbe = m.ceiling, now.Add(searchInterval)
	}
}

// fitsSizeProbe reports whether the burst rng can become a probe, with data
// behind it to show soon whether it arrived.
func (s *Sender) fitsSizeProbe(rng Range, size, window cc.Bytes) bool {
	need := size + dupThresh*s.mss.current
	return rng.Start == s.next && !s.episode.active && window >= max(need, probeWindow*s.mss.current) &&
		s.Unsent() >= need && s.windowEnd.Sub(s.next) >= need
}

// MSS returns the payload of a full segment.
func (s *Sender) MSS() cc.Bytes { return s.mss.current }

// SetMSS follows a change of the path MTU. Bursts in flight that are too large
// for the new size are resent, with no reduction of the window (RFC 1191, 6.4).
func (s *Sender) SetMSS(mss cc.Bytes) {
	if mss <= 0 || mss == s.mss.ceiling {
		return
	}
	shrank := mss < s.mss.current
	s.mss = newMSSSearch(mss)
	for r := s.board.oldest; r != nil; {
		next := r.newer
		if r.Len() > mss && (shrank || r.sizeProbe) {
			r.sizeProbe = false
			s.board.markLost(r)
		}
		r = next
	}
}
