package cc

import (
	"math"
	"time"
)

// This file gives way behind a buffer so short that it overflows before its delay shows.
// Loss is the only sign there, and it does not say whether anybody else wants the link.
// So a flow that keeps overflowing leaves a little room, for as long as CUBIC would need
// to fill it, and then takes it back slowly. If that overflows the buffer, somebody has
// moved in, and is left more. If not, the flow has the link to itself for a while.

// autoRoomParts are the parts of its rate that a flow leaves, step by step. The last is a
// quarter of the link after CUBIC's sawtooth and the losses that bursts cause.
var autoRoomParts = [...]float64{0.05, 0.15, 0.4}

const (
	// An overflow is autoOverflowLosses more than chance accounts for. Losses that are found
	// at one instant count once. Chance is one in four rounds, or in autoChanceSegments.
	autoOverflowLosses, autoChanceSegments = 3, 1000
	// A round counts as at least autoRoomRound. On a shorter path, CUBIC would give up its room
	// after losses too few to notice.
	autoRoomRound = 50 * time.Millisecond

	// A test finds out whether the losses are random. The flow sends autoTestSegments at
	// autoTestPace of its rate, for up to autoTestTime. If it loses much even so, CUBIC could
	// not use the room. The finding holds for autoTestLifetime.
	autoTestSegments, autoTestPace = 3000, 0.7
	autoTestTime, autoTestLifetime = time.Second, time.Minute

	// A rate is level once a span has carried at most autoLevel times the one before.
	// A span has autoSpanRounds, and lasts at least autoShortestSpan.
	autoLevel        = 1.02
	autoSpanRounds   = 8
	autoShortestSpan = time.Second

	// Room is left for autoRoomPatience times what CUBIC needs to fill it.
	autoRoomPatience = 1.5
	// It is taken back by autoReclaimStep in a round, and was unwanted if all but autoRoomKept of it comes back.
	autoReclaimStep, autoRoomKept = 0.01, 0.25
	// Each time that nobody wanted it, the rest before the next offer doubles, up to autoRestDoublings times.
	autoRestDoublings = 2
)

type autoRoomState int

const (
	roomWatching   autoRoomState = iota // for an overflow, once the time is past until
	roomTesting                         // its looks count from until on
	roomLeft                            // up to until
	roomReclaiming                      // at most up to until
)

type autoRoom struct {
	state autoRoomState
	until Time
	// limit bounds the pacing rate, except while watching. full is the rate before room was left.
	limit, full Rate
	// step indexes autoRoomParts, and unwanted counts the offers in a row that nobody took.
	step, unwanted int
	// testedAt is when a test last found no random loss.
	testedAt Time

	// losses are those of this look, of which the latest was at lostAt.
	losses int
	lostAt Time
	// excess is how many more there have lately been than chance accounts for.
	excess float64
	// seen counts over the current state. While reclaiming, it keeps the count of the one before.
	seen autoLossCount

	level autoLevelMeter
}

type autoLossCount struct{ losses, segments float64 }

func (c *autoLossCount) add(more autoLossCount) {
	c.losses, c.segments = c.losses+more.losses, c.segments+more.segments
}

// autoLevelMeter tells when the delivery rate has stopped growing.
type autoLevelMeter struct {
	// The current span has so far delivered so much. latest and earlier are the rates of those before.
	elapsed         time.Duration
	delivered       Bytes
	latest, earlier Rate
}

func (m *autoLevelMeter) add(delivered Bytes, took, span time.Duration) {
	if m.elapsed, m.delivered = m.elapsed+took, m.delivered+delivered; m.elapsed >= span {
		*m = autoLevelMeter{latest: RateOf(m.delivered, m.elapsed), earlier: m.latest}
	}
}

// rate returns zero unless it is level.
func (m *autoLevelMeter) rate() Rate {
	if m.latest > m.earlier*autoLevel {
		return 0
	}
	return max(m.latest, m.earlier)
}

func (r *autoRoom) noteLoss(now Time) {
	if now != r.lostAt {
		r.losses, r.lostAt = r.losses+1, now
	}
}

func (a *auto) levelSpan() time.Duration { return max(autoShortestSpan, autoSpanRounds*a.path.minRTT) }

// tendRoom takes a look that took span.
func (a *auto) tendRoom(ack *Ack, span time.Duration) {
	r, delivered := &a.room, ack.Delivered-a.look.delivered
	look := autoLossCount{float64(r.losses), ack.segments(delivered)}
	r.losses = 0
	// A flow beside others of its host would take them for neighbours, and they it.
	usable := a.isSteady(&ack.Sample) && a.ceiling > 0 && a.fairShare == 0
	switch r.state {
	case roomWatching:
		if !usable {
			r.excess = 0
			return
		}
		r.seen.add(look)
		r.level.add(delivered, span, a.levelSpan())
		// A flow that has sped up since its last offer may have done so at a neighbour's cost.
		rested := ack.Now >= r.until || r.unwanted > 0 && r.level.rate() > r.full*Rate(1+autoRoomParts[0])
		if rested && a.overflows(ack, look.losses-look.segments/autoChanceSegments, span) {
			a.offerRoom(&ack.Flow)
		}
	case roomTesting:
		if a.look.began >= r.until {
			r.seen.add(look)
			a.continueTest(&ack.Flow)
		}
	case roomLeft:
		r.seen.add(look)
		if ack.Now >= r.until {
			r.state, r.until = roomReclaiming, r.until.Add(autoSpanRounds*a.levelSpan())
		}
	case roomReclaiming:
		chance := min(2*r.seen.losses/max(r.seen.segments, 1), 1.0/autoChanceSegments)
		switch {
		case a.delivery >= r.full*Rate(1-autoRoomParts[r.step]*autoRoomKept) || ack.Now >= r.until || !usable:
			a.takeRoomBack(&ack.Flow)
		case a.overflows(ack, look.losses-chance*look.segments, span):
			r.unwanted = 0
			a.leaveRoom(&ack.Flow, min(r.step+1, len(autoRoomParts)-1))
		default:
			// It stays near what gets through, or it would have no hold once the flow sped up.
			risen := r.limit * Rate(1+autoReclaimStep*a.roomRounds(span))
			r.limit = max(r.limit, min(risen, a.delivery/autoNoticeable))
		}
	}
}

// overflows adds a look's losses beyond chance, and reports whether they show that a buffer
// has overflowed which is not deep.
func (a *auto) overflows(ack *Ack, losses float64, span time.Duration) bool {
	r := &a.room
	r.excess = max(0, r.excess+losses-a.roomRounds(span)/4)
	if r.excess < autoOverflowLosses {
		return false
	}
	r.excess = 0
	return a.look.leastRTT <= a.deepRTT(&ack.Flow)
}

// offerRoom answers an overflow, unless the flow is still speeding up.
func (a *auto) offerRoom(f *Flow) {
	r := &a.room
	switch r.full = r.level.rate(); {
	case a.delivery > r.full*Rate(1+autoRoomParts[0]):
	case r.seen.losses > a.cripplingLoss(f)*r.seen.segments && (r.testedAt == 0 || f.Now.Sub(r.testedAt) > autoTestLifetime):
		// The losses of the old rate come in for a round trip more.
		r.state, r.until = roomTesting, f.Now.Add(a.drainTime()*3/2)
		r.limit, r.seen = r.full*autoTestPace, autoLossCount{}
	default:
		a.leaveRoom(f, 0)
	}
}

// cripplingLoss is the loss rate at which Reno's window of √(1.5/p) segments is a quarter
// of the path. On a large one it is the least rate that a test can tell from none.
func (a *auto) cripplingLoss(f *Flow) float64 {
	quarter := f.segments(a.room.full.Over(a.path.minRTT)) / 4
	return max(min(1.5/(quarter*quarter), autoLossTolerance/4), 2.0/autoTestSegments)
}

func (a *auto) continueTest(f *Flow) {
	r := &a.room
	over := r.seen.segments >= autoTestSegments || f.Now.Sub(r.until) >= autoTestTime
	switch bearable := a.cripplingLoss(f); {
	case r.seen.losses >= bearable*max(r.seen.segments, autoTestSegments), over && r.seen.losses > bearable*r.seen.segments:
		r.state, r.until, r.unwanted = roomWatching, f.Now.Add(autoTestLifetime), 0
	case over:
		r.testedAt = f.Now
		a.leaveRoom(f, 0)
	}
}

func (a *auto) leaveRoom(f *Flow, step int) {
	r := &a.room
	r.state, r.until = roomLeft, f.Now.Add(a.roomTime(f, step))
	r.step, r.limit, r.seen = step, r.full*Rate(1-autoRoomParts[step]), autoLossCount{}
}

func (a *auto) takeRoomBack(f *Flow) {
	r := &a.room
	r.unwanted = min(r.unwanted+1, autoRestDoublings)
	rest := max(a.roomTime(f, 0), 2*a.levelSpan()) << r.unwanted
	r.state, r.until = roomWatching, f.Now.Add(rest)
	r.level, r.seen = autoLevelMeter{}, autoLossCount{}
}

// roomTime returns for how long a step's room is left. CUBIC fills it along its curve,
// or as Reno at about half a segment a round, whichever is sooner.
func (a *auto) roomTime(f *Flow, step int) time.Duration {
	segments := autoRoomParts[step] * f.segments(a.room.full.Over(a.path.minRTT))
	seconds := min(math.Cbrt(segments/cubicC), 2*segments*a.path.minRTT.Seconds())
	return time.Duration(autoRoomPatience * seconds * float64(time.Second))
}

func (a *auto) roomRounds(d time.Duration) float64 {
	return d.Seconds() / max(a.path.minRTT, autoRoomRound).Seconds()
}
