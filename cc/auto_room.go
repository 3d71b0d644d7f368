package cc

import "time"

// This file gives way behind a buffer so short that it overflows before its delay shows.
// Loss is the only sign there, and it does not say whether anybody else wants the link.
// So a flow that keeps overflowing leaves a little room, for as long as CUBIC would need
// to fill it, and then takes it back slowly. If that overflows the buffer, somebody has
// moved in, and is left more. If not, the flow has the link to itself for a while.

// autoRoomParts are the parts of its rate that a flow leaves, step by step. CUBIC cannot
// keep its room full, so it takes the last for it to have a quarter of the link.
var autoRoomParts = [...]float64{0.05, 0.15, 0.4}

const (
	autoLastStep = len(autoRoomParts) - 1

	// Chance explains one loss in every autoChanceSegments, and one more in every
	// autoChanceRounds. autoOverflowLosses beyond that are an overflow.
	autoChanceSegments, autoChanceRounds, autoOverflowLosses = 1000, 4, 3
	// A round counts as at least autoRoomRound. On a shorter path, CUBIC would give up its room
	// after losses too few to notice.
	autoRoomRound = 50 * time.Millisecond

	// A test finds out whether the losses are random. The flow sends autoTestSegments at
	// autoTestPace of its rate, for up to autoTestTime. If it loses much even so, CUBIC could
	// not use the room. The finding holds for autoTestLifetime.
	autoTestSegments, autoTestPace = 3000, 0.7
	autoTestTime, autoTestLifetime = time.Second, time.Minute
	// In the last step, autoLossySpans in a row have the same meaning.
	autoLossySpans = 4

	// Room is left for autoRoomPatience times what CUBIC needs to fill it.
	autoRoomPatience = 1.5
	// Each round takes autoReclaimStep back. Nobody wanted the room if all but autoRoomKept of it comes back.
	autoReclaimStep, autoRoomKept = 0.01, 0.25
	// The rest before the next offer then doubles, up to autoRestDoublings times.
	autoRestDoublings = 2
)

type autoRoomState int

const (
	roomWatching autoRoomState = iota
	roomTesting
	roomLeft
	roomReclaiming
)

type autoRoom struct {
	state autoRoomState
	// since is when the state began.
	since Time
	// limit bounds the pacing rate, except while watching.
	limit Rate
	// full is the rate that the flow had at offeredAt, before it left any room.
	full      Rate
	offeredAt Time
	// fullScale is the burst scale that it had then.
	fullScale float64
	// step indexes autoRoomParts, and unwanted counts the offers in a row that nobody took.
	step, unwanted int
	// rest is for how long it only watches.
	rest time.Duration
	// testedAt is when a test last found no random loss.
	testedAt Time

	// losses are those of this look, of which the latest was at lostAt.
	losses int
	lostAt Time
	// stalledAt is when a look last found that the host had held the flow up.
	stalledAt Time
	// excess is how many more there have lately been than chance explains.
	excess float64
	// seen counts over the current state. While reclaiming, it still has the count of roomLeft.
	seen autoLossCount

	level  autoLevelMeter
	streak autoLossStreak
}

// noteLoss counts losses that are found at one instant as one.
func (r *autoRoom) noteLoss(now Time) {
	if now != r.lostAt {
		r.losses, r.lostAt = r.losses+1, now
	}
}

// tendRoom acts on a finished look, which lasted for span.
func (a *auto) tendRoom(ack *Ack, span time.Duration) {
	r, f, delivered := &a.room, &ack.Flow, ack.Delivered-a.look.delivered
	look := autoLossCount{float64(r.losses), ack.segments(delivered)}
	if r.losses = 0; ack.Stalled > a.look.stalled {
		r.stalledAt = f.Now
	}
	// Catching up after a stall overflows a short buffer too, with nobody else there.
	if r.stalledAt != 0 && a.look.began.Sub(r.stalledAt) < a.lossLag() {
		look.losses = 0
	}
	// Flows of one host would take each other for neighbours. In a deep queue CUBIC needs no help.
	if a.fairShare > 0 || a.competing() {
		*r = autoRoom{}
		return
	}
	steady := a.isSteady(&ack.Sample) && a.ceiling > 0
	switch {
	case r.state == roomLeft && r.step == 0 && a.burstScale() < r.fullScale/2:
		r.watch(f.Now, 0) // its own bursts may have held it far below the link
	case r.state == roomLeft:
		a.holdRoom(f, look, span)
	case !steady && r.state != roomWatching:
		a.takeRoomBack(f)
	case !steady:
		r.excess = 0
	case r.state == roomWatching:
		r.seen.add(look)
		r.level.add(delivered, span, a.path.minRTT)
		if a.hasRested(f) && a.overflows(f, look.losses-look.segments/autoChanceSegments, span) {
			a.offerRoom(f)
		}
	case r.state == roomReclaiming:
		a.reclaimRoom(f, look, span)
	case a.look.began.Sub(r.since) >= a.lossLag():
		r.seen.add(look)
		a.continueTest(f)
	}
}

// lossLag is for how long the losses of a higher rate still come in.
func (a *auto) lossLag() time.Duration { return a.drainTime() * 3 / 2 }

// hasRested cuts the rest short for a flow that has sped up since its last offer. It may
// have done so at a neighbour's cost.
func (a *auto) hasRested(f *Flow) bool {
	r := &a.room
	return f.Now.Sub(r.since) >= r.rest || r.unwanted > 0 && r.level.rate() > r.full*Rate(1+autoRoomParts[0])
}

// overflows adds a look's losses beyond chance, and reports whether they show that a buffer
// has overflowed which is too short for its queue to be seen in time.
func (a *auto) overflows(f *Flow, losses float64, span time.Duration) bool {
	r := &a.room
	r.excess = max(0, r.excess+losses-a.roomRounds(span)/autoChanceRounds)
	if r.excess < autoOverflowLosses {
		return false
	}
	r.excess = 0
	return a.look.leastRTT <= a.deepRTT(f) && a.buffer.depth < autoVisibleDepth
}

// offerRoom answers an overflow, unless the flow is still speeding up. It also waits until it has
// run for as long as the offer would last, which halves what that can cost a short transfer.
func (a *auto) offerRoom(f *Flow) {
	r := &a.room
	full := r.level.rate()
	if a.delivery > full*Rate(1+autoRoomParts[0]) || f.Now.Sub(a.began) < a.roomTime(f, full, 0) {
		return
	}
	r.full, r.fullScale, r.offeredAt, r.step = full, a.burstScale(), f.Now, 0
	a.leaveRoom(f, r.testedAt == 0 || f.Now.Sub(r.testedAt) > autoTestLifetime)
}

// leaveRoom begins the current step. If mayTest is set and losses have been heavy, a test comes first.
func (a *auto) leaveRoom(f *Flow, mayTest bool) {
	r := &a.room
	r.state, r.limit = roomLeft, r.full*Rate(1-autoRoomParts[r.step])
	if mayTest && r.seen.rate() > a.cripplingLoss(f) {
		r.state, r.limit = roomTesting, r.full*autoTestPace
	} else {
		a.buffer.noteOverflow()
	}
	r.since, r.seen = f.Now, autoLossCount{}
}

// cripplingLoss is the loss rate at which Reno's window of √(1.5/p) segments is a quarter
// of the path. On a large path it is the least rate that a test can tell from none.
func (a *auto) cripplingLoss(f *Flow) float64 {
	quarter := f.segments(a.room.full.Over(a.path.minRTT)) / 4
	return max(min(1.5/(quarter*quarter), autoLossTolerance/4), 2.0/autoTestSegments)
}

func (a *auto) continueTest(f *Flow) {
	r := &a.room
	over := r.seen.segments >= autoTestSegments || f.Now.Sub(r.since) >= a.lossLag()+autoTestTime
	switch crippling := a.cripplingLoss(f); {
	case r.seen.losses >= crippling*autoTestSegments, over && r.seen.rate() > crippling:
		a.refuseRoom(f)
	case over:
		r.testedAt = f.Now
		a.leaveRoom(f, false)
	}
}

// holdRoom waits for a neighbour to fill it. The last step is slower than a test, so it
// serves as one. A neighbour's overflows come in clumps, where random losses go on and on.
func (a *auto) holdRoom(f *Flow, look autoLossCount, span time.Duration) {
	r := &a.room
	r.seen.add(look)
	if r.step == autoLastStep {
		r.streak.add(look, span, autoLevelSpan(a.path.minRTT), a.cripplingLoss(f))
	}
	switch {
	case r.streak.spans >= autoLossySpans:
		a.refuseRoom(f)
	case f.Now.Sub(r.since) >= a.roomTime(f, r.full, r.step):
		r.state, r.since = roomReclaiming, f.Now
	}
}

func (a *auto) reclaimRoom(f *Flow, look autoLossCount, span time.Duration) {
	r := &a.room
	regained := a.delivery >= r.full*Rate(1-autoRoomParts[r.step]*autoRoomKept)
	// The path may have changed, so that the old rate is out of reach, or too modest.
	outdated := a.roomRounds(f.Now.Sub(r.since)) > 1/autoReclaimStep || f.Now.Sub(r.offeredAt) > autoPeakMemory
	chance := 2 * min(r.seen.likelyMost(), a.cripplingLoss(f))
	switch {
	case regained || outdated:
		a.takeRoomBack(f)
	case a.overflows(f, look.losses-chance*look.segments, span):
		r.step, r.unwanted = min(r.step+1, autoLastStep), 0
		a.leaveRoom(f, r.step < autoLastStep)
	default:
		// The limit stays near what gets through. Far above that, it would not slow a sudden rise.
		risen := r.limit * Rate(1+autoReclaimStep*a.roomRounds(span))
		r.limit = max(r.limit, min(risen, a.delivery/autoNoticeable))
	}
}

// takeRoomBack ends an offer that nobody has taken.
func (a *auto) takeRoomBack(f *Flow) {
	r := &a.room
	r.unwanted = min(r.unwanted+1, autoRestDoublings)
	r.watch(f.Now, max(a.roomTime(f, r.full, 0), 2*autoLevelSpan(a.path.minRTT))<<r.unwanted)
}

// refuseRoom ends an offer because the losses are not ours to prevent.
func (a *auto) refuseRoom(f *Flow) {
	a.room.unwanted, a.room.testedAt, a.buffer.fit = 0, 0, 0
	a.room.watch(f.Now, autoTestLifetime)
}

func (r *autoRoom) watch(now Time, rest time.Duration) {
	r.state, r.since, r.rest = roomWatching, now, rest
	r.level, r.seen, r.streak = autoLevelMeter{}, autoLossCount{}, autoLossStreak{}
}

// roomTime returns for how long a step's room is left.
func (a *auto) roomTime(f *Flow, full Rate, step int) time.Duration {
	return time.Duration(autoRoomPatience * float64(a.cubicFillTime(f, full*Rate(autoRoomParts[step]))))
}

func (a *auto) roomRounds(d time.Duration) float64 {
	return d.Seconds() / max(a.path.minRTT, autoRoomRound).Seconds()
}
