package paths

import (
	"slices"
	"sync"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	// lifetime is how long a rate is believed. It is as long as new-CWV keeps an
	// unused window (RFC 7661).
	lifetime = 5 * time.Minute
	// A round trip is counted in slotsPerRound parts. A flow's start and its jump
	// are remembered for all the slots, since their effect takes a round trip to show.
	slotsPerRound = 4
	slots         = 7
	// A flow that sends long bursts reports only twice in a round trip, so this many
	// of the latest slots lack some of its time.
	unreported = 2
	// crowd is the fewest flows that settle at their share when they start together.
	crowd = 4
	// Flows that give way to other traffic still reach yieldedPart of their best now and then.
	yieldedPart = 0.625
)

// path is what is known of one. A nil path knows nothing.
type path struct {
	mu             sync.Mutex
	sent, received meter
	// services are those that carried bulk last.
	services [8]servedAt
}

type servedAt struct {
	Service
	at cc.Time
}

func (p *path) noteService(now cc.Time, s Service) {
	p.mu.Lock()
	defer p.mu.Unlock()
	entry := &p.services[0]
	for i := range p.services {
		if e := &p.services[i]; e.Service == s || entry.Service != s && e.at < entry.at {
			entry = e
		}
	}
	*entry = servedAt{s, now}
}

func (p *path) hasServed(now cc.Time, s Service) bool {
	if p == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.ContainsFunc(p.services[:], func(e servedAt) bool { return e.Service == s && now.Sub(e.at) <= lifetime })
}

// meter measures one direction, over all the path's flows.
type meter struct {
	// rate is the most that a round trip has carried, as of savedAt, when it took rtt.
	rate    cc.Rate
	rtt     time.Duration
	savedAt cc.Time
	// sustained is the most that two round trips in a row have each carried. Acknowledgments
	// that a stall has held back can swell one round trip, but only at the cost of the one before.
	sustained cc.Rate
	// nearedAt is when two last carried yieldedPart of that.
	nearedAt cc.Time
	// fullAt is what rate was when a flow last met a queue.
	fullAt cc.Rate
	// recent divides round trips of span. It has the current slot first, which ends at slotEnd.
	span    time.Duration
	recent  [slots]slot
	slotEnd cc.Time
}

type slot struct {
	delivered cc.Bytes
	starts    int
	granted   cc.Rate
	// busy is the time, summed over the flows, in which only the path held them back.
	busy time.Duration
	// rate is that of the round trip which ended with the slot.
	rate cc.Rate
}

// samePath is RFC 9959's check of the RTT.
func samePath(current, saved time.Duration) bool { return current > saved/2 && current <= 10*saved }

// advance moves on to now. A flow with another path's RTT makes it start afresh.
func (m *meter) advance(now cc.Time, rtt time.Duration) {
	if !samePath(rtt, m.rtt) || now.Sub(m.slotEnd) > lifetime {
		*m = meter{rtt: rtt, span: rtt, slotEnd: now}
	}
	for n := 0; now >= m.slotEnd; n++ {
		if n == slots {
			m.slotEnd, m.span = now, rtt // they are all empty by now
		}
		m.recent[0].rate = m.latestRate()
		m.save(m.recent[0].rate, rtt)
		m.sustain(min(m.recent[0].rate, m.recent[slotsPerRound].rate))
		copy(m.recent[1:], m.recent[:])
		m.recent[0], m.slotEnd = slot{}, m.slotEnd.Add(m.slotSpan())
	}
}

// latestRate is that of the round trip which ends with the current slot.
func (m *meter) latestRate() cc.Rate {
	var delivered cc.Bytes
	for _, s := range m.recent[:slotsPerRound] {
		delivered += s.delivered
	}
	return cc.RateOf(delivered, m.span)
}

// save keeps the best rate. A lower one may only mean that the flows had less to
// send, so it counts once the best is old.
func (m *meter) save(rate cc.Rate, rtt time.Duration) {
	age := m.slotEnd.Sub(m.savedAt)
	if rate > 0 && (rate >= m.rate || age > lifetime || age > lifetime/2 && rate >= m.rate/2) {
		if rate < m.rate {
			m.fullAt = 0
		}
		m.rate, m.rtt, m.savedAt = rate, rtt, m.slotEnd
	}
}

// sustain takes what two round trips have each carried. The best does not age while the flows
// may only be giving way, or they would take the rest for the whole and give way again.
func (m *meter) sustain(rate cc.Rate) {
	if rate >= m.sustained*yieldedPart {
		m.sustained, m.nearedAt = max(m.sustained, rate), m.slotEnd
	} else if m.slotEnd.Sub(m.nearedAt) > lifetime/2 {
		m.sustained = min(m.sustained, m.rate)
	}
}

func (m *meter) saved(now cc.Time) cc.Rate {
	if now.Sub(m.savedAt) > lifetime {
		return 0
	}
	return m.rate
}

// with calls f on one of the path's meters, brought up to now.
func (p *path) with(m *meter, now cc.Time, rtt time.Duration, f func(*meter)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	m.advance(now, rtt)
	f(m)
}

// known returns what the path has lately carried in a round trip, each way.
func (p *path) known(now cc.Time, rtt time.Duration) (sent, received cc.Bytes) {
	if p == nil || rtt <= 0 {
		return 0, 0
	}
	p.with(&p.sent, now, rtt, func(m *meter) { sent = m.saved(now).Over(m.rtt) })
	p.with(&p.received, now, rtt, func(m *meter) { received = m.saved(now).Over(m.rtt) })
	return sent, received
}

// starts returns how many flows are starting together.
func (m *meter) starts() (n int) {
	for _, s := range m.recent {
		n += s.starts
	}
	return n
}

// grant returns the rate that one new flow may jump to: an equal part among those
// that start together, and no more than the others leave.
func (m *meter) grant(now cc.Time) cc.Rate {
	saved := m.saved(now)
	free := saved - m.latestRate()
	for _, s := range m.recent {
		free -= s.granted
	}
	granted := max(min(free, saved/cc.Rate(max(m.starts(), 1))), 0)
	m.recent[0].granted += granted
	return granted
}

// crowded reports whether many flows are starting, and the saved rate was the path's
// limit rather than its senders'. Their grants are then all that there is.
func (m *meter) crowded() bool { return m.starts() >= crowd && m.fullAt >= m.rate*4/5 }

// noteBusy adds a flow's time to the slots in which it lay, so that no flow counts as two.
func (m *meter) noteBusy(from, to cc.Time) {
	for i, end := 0, m.slotEnd; i < slots && end > from; i++ {
		start := end.Add(-m.slotSpan())
		m.recent[i].busy += max(0, min(end, to).Sub(max(start, from)))
		end = start
	}
}

func (m *meter) slotSpan() time.Duration { return max(m.span/slotsPerRound, 1) }

// fairShare divides the sustained rate among the flows that were busy in the last round
// trip for which all have reported. It returns zero unless there were several.
func (m *meter) fairShare(now cc.Time) cc.Rate {
	var busy time.Duration
	for _, s := range m.recent[unreported : unreported+slotsPerRound] {
		busy += s.busy
	}
	if flows := float64(busy) / float64(m.span); flows >= 1.5 && m.saved(now) > 0 {
		return m.sustained / cc.Rate(flows)
	}
	return 0
}

// forget gives up the saved rate.
func (m *meter) forget() { m.rate, m.sustained, m.fullAt = 0, 0, 0 }
