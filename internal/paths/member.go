package paths

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	// leastBulk is what a flow moves before it is worth remembering: four initial
	// windows, as RFC 9959 suggests.
	leastBulk cc.Bytes = 4 * 10 * 1460
	// firstFlight is an initial window, less a segment whose acknowledgment may be delayed.
	firstFlight cc.Bytes = 12000
	// reportsPerRound bounds how often a flow takes its path's lock.
	reportsPerRound = 64
)

// stage is how far a flow has come with its one jump.
type stage uint8

const (
	stageQuiet     stage = iota // it has had little to send
	stageAnnounced              // it counts among those that start, and awaits an acknowledgment
	stageJumping
	stageDone
)

// Member is one flow's dealings with its path. Its calls must not overlap.
type Member struct {
	table   *Table
	key     Key
	service Service
	// path is nil until the flow needs it.
	path  *path
	stage stage
	// served is set from the first call of Serve.
	served bool
	// jumpAt is what the sender will have delivered when its first flight has arrived.
	jumpAt cc.Bytes
	train  train
	// So much had been reported at reportedAt.
	sent, received cc.Bytes
	reportedAt     cc.Time
	// deliveredAt is when it last reported that more was sent, and learned its fairShare.
	deliveredAt cc.Time
	fairShare   cc.Rate
}

// Member returns one for a new flow.
func (t *Table) Member(key Key, service Service) *Member {
	return &Member{table: t, key: key, service: service}
}

// Known returns what the flow's path has lately carried in a round trip, each way.
func (m *Member) Known(now cc.Time, rtt time.Duration) (sent, received cc.Bytes) {
	if m.path == nil {
		m.path = m.table.get(m.key, false)
	}
	return m.path.known(now, rtt)
}

// Announce counts the flow among those that are starting. Serve does that by itself,
// unless the first flight is another sender's.
func (m *Member) Announce(now cc.Time, rtt time.Duration) {
	m.stage = stageAnnounced
	if sent, _ := m.Known(now, rtt); sent > 0 {
		m.path.with(&m.path.sent, now, rtt, func(sent *meter) { sent.recent[0].starts++ })
	}
}

// Acknowledged notes how much of another sender's first flight the peer has, from any origin.
func (m *Member) Acknowledged(now cc.Time, total cc.Bytes, rtt time.Duration) {
	m.train.observe(now, total, rtt)
}

// Forgo gives up the jump, because another sender's first flight met congestion.
func (m *Member) Forgo() { m.stage = stageDone }

// Familiar reports whether a flow of the same service has lately carried bulk on the path.
func (m *Member) Familiar(now cc.Time) bool { return m.path.hasServed(now, m.service) }

// Serve is called before the flow's sender transmits. It makes the flow jump when
// that is due, and tells the path what the flow has sent and received.
func (m *Member) Serve(now cc.Time, s *sender.Sender, received cc.Bytes) {
	rtt := s.MinRTT()
	if rtt == 0 {
		return
	}
	if !m.served && s.Delivered()+received >= leastBulk {
		// It was under way before it became a member, so its past is no round trip's worth.
		m.stage, m.sent, m.received = stageDone, s.Delivered(), received
	}
	m.served = true
	switch {
	case m.stage == stageJumping:
		m.follow(now, s)
	case m.stage == stageQuiet && s.Hungry():
		m.Announce(now, rtt)
		m.jumpAt = s.Delivered() + firstFlight
	case m.stage == stageAnnounced:
		if m.jumpAt > 0 {
			m.train.observe(now, s.Delivered(), rtt)
		}
		if s.Delivered() >= m.jumpAt && s.Hungry() {
			m.jump(now, s)
		}
	}
	if s.Delivered()+received >= leastBulk && (now.Sub(m.reportedAt) >= rtt/reportsPerRound || s.Finished()) {
		s.SetFairShare(m.report(now, rtt, progress{s.Delivered(), received, s.Queued(), s.PathLimited()}))
	}
}

func (m *Member) jump(now cc.Time, s *sender.Sender) {
	m.stage = stageDone
	if m.path != nil {
		m.stage = stageJumping
		m.path.with(&m.path.sent, now, s.MinRTT(), func(sent *meter) {
			if s.Jump(now, sent.grant(now), sent.rtt, m.train.ceiling()); sent.crowded() {
				s.SettleAfterJump()
			}
		})
	}
}

// follow forgets the path's rate as soon as a jump shows it to be wrong.
func (m *Member) follow(now cc.Time, s *sender.Sender) {
	jumping, refuted := s.JumpOutcome()
	if refuted {
		m.path.with(&m.path.sent, now, s.MinRTT(), (*meter).forget)
	}
	if !jumping {
		s.EndJump(now)
		m.stage = stageDone
	}
}

// progress is where a flow stands.
type progress struct {
	sent, received      cc.Bytes
	queued, pathLimited bool
}

// report returns the flow's fair share.
func (m *Member) report(now cc.Time, rtt time.Duration, p progress) cc.Rate {
	sent, received := p.sent, p.received
	if m.path == nil {
		m.path = m.table.get(m.key, true)
	}
	if sent > m.sent || received > m.received {
		m.path.noteService(now, m.service)
	}
	if sent > m.sent {
		m.path.with(&m.path.sent, now, rtt, func(d *meter) {
			if d.recent[0].delivered += sent - m.sent; p.queued {
				d.fullAt = d.rate
			}
			if p.pathLimited {
				d.noteBusy(max(m.deliveredAt, now.Add(-d.span)), now)
			}
			m.deliveredAt, m.fairShare = now, d.fairShare(now)
		})
	}
	if received > m.received {
		m.path.with(&m.path.received, now, rtt, func(d *meter) { d.recent[0].delivered += received - m.received })
	}
	m.sent, m.received, m.reportedAt = sent, received, now
	return m.fairShare
}
