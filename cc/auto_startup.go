package cc

import "time"

// This file has the ways in which auto's Startup differs from bbr's.

const (
	// autoStartupGain is the BDPs that Startup may have in flight before a queue shows.
	// bbr's two follow samples that lag, so a small window falls short of doubling.
	autoStartupGain = 3
	// Until a loss or a window of autoShortTransfer segments, Startup paces by the window. By
	// the lagging samples, a short transfer would end half a round trip later than Linux's.
	autoShortTransfer = 160
	// The rate rises to autoEagerGain windows in a round trip while the link is so fast that no
	// ACK has been late by autoEagerDelay, and then only to autoEarlyGain. It does not fall.
	autoEagerGain, autoEarlyGain = 8, 2
	autoEagerDelay               = 2 * time.Millisecond
	// For autoStartupRounds a flat rate alone does not end Startup. After a random
	// loss, it is often the receiver's window that stalls.
	autoStartupRounds = 20
)

type autoStart struct {
	// delayed is set once an ACK has come late.
	delayed bool
	// eagerThrough is what had been delivered when the flow last paced faster than bbr
	// would. It stays as it is once the losses of that pace have been excused.
	eagerThrough Bytes
	excused      bool
}

// pressOn keeps Startup doubling while the path shows no sign of being full. cwnd
// is that from before the ACK.
func (a *auto) pressOn(ack *Ack, cwnd Bytes) {
	if a.cwnd == cwnd && cwnd < autoStartupGain*a.bdp(&ack.Flow) {
		a.cwnd += ack.Acked
		a.publish(&ack.Flow)
	}
	a.start.delayed = a.start.delayed || ack.RTT > a.path.minRTT+autoEagerDelay
	if a.cwnd <= ack.bytes(autoShortTransfer) && ack.Lost == 0 && ack.SmoothedRTT > 0 {
		gain := Rate(autoEagerGain)
		if a.start.delayed {
			gain = autoEarlyGain
		}
		a.pacingRate = max(a.pacingRate, gain*RateOf(a.cwnd, ack.SmoothedRTT))
		a.publish(&ack.Flow)
	}
	if a.queuedAt == 0 && a.roundsInState < autoStartupRounds && ack.Sample.Lost <= scale(ack.Sample.Delivered, a.lossTolerance) {
		a.fullBW.count = 0
	}
}

// plainStartupRate is the rate at which bbr's own Startup would pace.
func (a *auto) plainStartupRate() Rate { return Rate(bbrStates[bbrStartup].pacingGain) * a.bw() }

func (a *auto) noteEagerness(ack *Ack) {
	if !a.start.excused && a.pacingRate*autoNoticeable > a.plainStartupRate() {
		a.start.eagerThrough = ack.Delivered
	}
}

// excuseEagerness keeps Startup going when it has overshot with no queue, at a pace above bbr's.
// A policer drops such a flight long before the path is full. Startup goes on at bbr's pace,
// and ends if that loses too much as well.
func (a *auto) excuseEagerness(l *Loss) {
	r := &a.lossRound
	eager := l.PriorDelivered <= a.start.eagerThrough
	if eager && a.startupOvershot() && !r.marked && a.hasSelectiveAcks && !a.path.showsQueue(l.SmoothedRTT) {
		r.overshot, r.lossEvents = false, 0
		a.start.excused, a.pacingRate = true, a.plainStartupRate()
		a.publish(&l.Flow)
	}
}

// heedCrowd lets one loss in a queue end the Startup of one among several flows. Its window
// is small, so it would overflow the queue for rounds before it had lost as often as bbr asks.
func (a *auto) heedCrowd(l *Loss) {
	if a.state == bbrStartup && a.fairShare > 0 && a.path.showsQueue(l.SmoothedRTT) {
		a.lossRound.lossEvents = max(a.lossRound.lossEvents, bbrStartupFullLossCnt)
	}
}
