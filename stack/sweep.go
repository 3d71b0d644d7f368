package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	// A sweep sends two segments in each round trip, or else a sweepSteps'th of its data.
	sweepSteps    = 64
	minSweepPause = 10 * time.Millisecond
	// It is detourHaste times as fast when congestion is not the cause. The writer takes
	// the wait for a round trip, and may then sit out a timeout as long.
	detourHaste = 8
	// firstRestSteps is the rest after the first sweep. Each later one is twice the last.
	firstRestSteps = 10
	// While the other end's packets still cross us, a plain outage is far likelier than a
	// detour. Then a rest is at least outageRest.
	outageRest = 30 * time.Second
	// An end that we hear from has no other way to answer, so it needs no sweep for answeredRest.
	answeredRest = 10 * time.Second
)

// sweep is the sending, without waiting for acknowledgments, of all that an end which
// is out of touch may lack. We cannot learn what the path loses of that, and one lost
// segment would stall the ends for good. So it is repeated while the silence lasts.
type sweep struct {
	// firstEndedAt is when this silence's first sweep ended, or never.
	firstEndedAt cc.Time
	// The sweep is at next, which is zero between sweeps, and goes on at resumeAt.
	next     sender.Seq
	resumeAt cc.Time
	// rest is what followed the last whole sweep.
	rest time.Duration
	// mss is that from before the silence, in which the sender tries ever smaller segments.
	mss cc.Bytes
	// relayedTo is how far the other end's own packets have been passed on.
	// So much of them lay past our window.
	relayedTo  sender.Seq
	pastWindow cc.Bytes
}

// sweepOn sends what is due of a sweep, and returns when there will be more.
func (l *leg) sweepOn(now cc.Time) cc.Time {
	s := &l.out.sweep
	if !l.silent() {
		*s = sweep{mss: l.sender.MSS()}
		return never
	}
	// The timer sends the first segment.
	whole := sender.Range{Start: l.sender.Acknowledged().Add(l.sender.MSS()), End: sender.Seq(l.out.queue.end)}
	if !l.outOfTouch() || l.endHasReset() || whole.Len() <= 0 || l.mayHaveWrapped(now) {
		return never
	}
	l.restThroughOutage()
	if now < s.resumeAt {
		return s.resumeAt
	}
	s.next = max(s.next, whole.Start)
	l.sweepStep(now, whole.End)
	pause := max(l.sender.SmoothedRTT(), minSweepPause)
	if s.next >= whole.End {
		s.next, s.rest = 0, max(2*s.rest, firstRestSteps*pause)
		s.firstEndedAt, pause = earliest(s.firstEndedAt, now), s.rest
	} else if l.likelyDetoured() {
		pause = max(pause/detourHaste, minSweepPause)
	}
	s.resumeAt = now.Add(pause)
	l.restThroughOutage()
	return s.resumeAt
}

// restThroughOutage lengthens a rest if all looks like a plain outage. The answer that
// shows it may come after a hurried sweep has ended.
func (l *leg) restThroughOutage() {
	if s := &l.out.sweep; s.next == 0 && s.rest > 0 && s.rest < outageRest && !l.likelyDetoured() {
		s.resumeAt, s.rest = s.resumeAt.Add(outageRest-s.rest), outageRest
	}
}

// likelyDetoured reports whether a silent end's packets seem to go round us, or the other
// end's do. Congestion would not silence both.
func (l *leg) likelyDetoured() bool { return l.detoured() || l.other.in.unansweredProbes > 0 }

// sweepStep sends one round trip's part of a sweep that ends at end.
func (l *leg) sweepStep(now cc.Time, end sender.Seq) {
	s := &l.out.sweep
	mss := min(max(s.mss, l.sender.MSS()), l.mss())
	for until := min(end, s.next.Add(max(2*mss, l.out.queue.len()/sweepSteps))); s.next < until; {
		burst := sender.Range{Start: s.next, End: min(until, s.next.Add(min(cc.MaxBurst, maxBurstSegments*mss)))}
		// Its writer repeats a FIN until we acknowledge it.
		fin := burst.End == end && l.other.in.state == finAcknowledged
		l.sendBurst(now, sender.Transmission{Range: burst, MSS: mss, FIN: fin, Retransmission: true})
		if s.next = burst.End; fin {
			s.next++
		}
	}
	l.sender.ExpectCopies(now)
	l.resync.reach = max(l.resync.reach, s.next)
}
