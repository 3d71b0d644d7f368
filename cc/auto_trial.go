package cc

import "time"

// This file tells other delay from a queue at the bottleneck. Jitter, a slightly longer
// route and a queue on the way back all look like one, and giving way to them would
// only leave the link idle. So a flow that has given way sends much less for a moment.
// That empties any queue short of a deep one, and the delay that remains is none.

const (
	// A trial is worth its cost to a flow that is held below autoTrialBelow of its best rate.
	autoTrialBelow = 0.93
	// The flow sends less for autoTrialSlowed rounds. What it sends after autoTrialEmpty
	// of them meets no queue.
	autoTrialEmpty, autoTrialSlowed = 1.25, 2.0
	// Trials begin at multiples of a period, which is autoTrialPeriod doubled until it has
	// autoTrialRounds. A host's flows share a clock, so they slow down together, as they
	// must to empty a queue of their own. Each trial that finds nothing doubles the period
	// again, up to autoTrialDoublings times.
	autoTrialPeriod                     = 500 * time.Millisecond
	autoTrialRounds, autoTrialDoublings = 8, 3
	// Flows that share a path have the same doublings.
	autoSharedDoublings = 2
	// autoJitterMemory is the time in which a trial's finding fades by a factor of e.
	autoJitterMemory = time.Minute
)

type autoTrial struct {
	// began is zero between trials, and due while none is called for.
	began, due Time
	slowed     bool
	// least and most bound the looks' RTTs since the queue emptied.
	least, most time.Duration
	doublings   int
	// quietRTT is the most that trials have lately found with no queue.
	quietRTT time.Duration
}

// jitter is the delay above minRTT that the path has without a queue. A trial sees
// little of the path, so half is added.
func (a *auto) jitter() time.Duration { return max(0, a.trial.quietRTT-a.path.minRTT) * 3 / 2 }

// considerTrial takes a look that showed a queue.
func (a *auto) considerTrial(f *Flow) {
	t := &a.trial
	switch {
	case t.due != 0:
		return
	case a.fairShare > 0: // it must keep step with the others, whatever each has seen
		t.doublings = autoSharedDoublings
	case a.ceiling >= autoTrialBelow*a.peak || a.look.leastRTT > a.deepRTT(f):
		return
	}
	period := autoTrialPeriod
	for period < autoTrialRounds*a.path.minRTT {
		period *= 2
	}
	period <<= t.doublings
	t.due = f.Now.Add(period - time.Duration(f.Now)%period)
}

// beginTrial takes every ACK.
func (a *auto) beginTrial(now Time) {
	t := &a.trial
	if t.due == 0 || now < t.due {
		return
	}
	if a.state.isProbeBW() && now.Sub(t.due) < a.drainTime()/2 {
		t.began, t.slowed, t.least, t.most, a.drain = now, true, 0, 0, 0
	}
	t.due = 0
}

// forgetJitter takes a look that took span.
func (a *auto) forgetJitter(span time.Duration) {
	t := &a.trial
	t.quietRTT -= time.Duration(float64(max(0, t.quietRTT-a.path.minRTT)) * min(span.Seconds()/autoJitterMemory.Seconds(), 1))
}

// continueTrial takes a look while there is one.
func (a *auto) continueTrial(f *Flow) {
	t := &a.trial
	round := func(at Time) float64 { return float64(at.Sub(t.began)) / float64(a.drainTime()) }
	t.slowed = round(f.Now) < autoTrialSlowed
	sent := round(f.Now.Add(-a.path.minRTT)) // of the data that is now acknowledged
	if sent >= autoTrialEmpty {
		t.least, t.most = leastRTT(t.least, a.look.leastRTT), max(t.most, a.look.leastRTT)
	}
	if sent < autoTrialSlowed {
		return
	}
	switch found, slack, deep := t.most-a.path.minRTT, a.slack(f), a.deepRTT(f); {
	case t.least > deep || found <= slack/2:
		t.quietRTT -= max(0, t.quietRTT-a.path.minRTT) / 2
		t.doublings = min(t.doublings+1, autoTrialDoublings)
	case found > slack:
		t.quietRTT, t.doublings, a.neighbour = max(t.quietRTT, min(t.most, deep)), 0, autoNeighbour{}
		a.path.minRTT = max(a.path.minRTT, t.least) // the next lower sample undoes this
	}
	t.began = 0
}
