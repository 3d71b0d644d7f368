package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	// loadSpan is the time over which the family's sending rate is taken.
	loadSpan = 50 * time.Millisecond
	// patienceSpan is how long, at least, a flow that was served is expected back.
	patienceSpan = time.Second
)

// load is how busy an engine and its siblings are. The cost of traffic goes by bursts
// and wake-ups, so the busier they are, the more it pays to have fewer.
type load struct {
	// sent is the new data that this engine has sent over the WAN.
	sent cc.Bytes
	// The family had sent familySent at measuredAt, at rate over the span before.
	familySent cc.Bytes
	measuredAt cc.Time
	rate       cc.Rate

	// patience is the least of the flows served in this span, and in the one before.
	patience [2]time.Duration
	spanEnd  cc.Time
	// latest is left out of that until another flow is served. So a flow that is
	// alone counts with the patience that it has now, not the least that it has had.
	latest servedFlow
}

// newLoad starts as if no flow had been served for a long time.
func newLoad() load {
	return load{patience: [2]time.Duration{patienceSpan, patienceSpan}, latest: servedFlow{patience: patienceSpan}}
}

type servedFlow struct {
	flow     *Flow
	at       cc.Time
	patience time.Duration
}

func (l *load) notePatience(served servedFlow) {
	if l.latest.flow != served.flow {
		l.patience[0] = min(l.patience[0], l.latest.patience)
	}
	l.latest = served
}

func (e *Engine) measureLoad(now cc.Time) {
	l := &e.load
	if elapsed := now.Sub(l.measuredAt); elapsed >= loadSpan {
		sent := cc.Bytes(e.counted.sent.settle(int64(l.sent)))
		l.rate, l.familySent, l.measuredAt = cc.RateOf(sent-l.familySent, elapsed), sent, now
	}
	if now >= l.spanEnd {
		l.patience, l.spanEnd = [2]time.Duration{patienceSpan, l.patience[0]}, now.Add(patienceSpan)
	}
	if now.Sub(l.latest.at) >= patienceSpan {
		l.latest = servedFlow{patience: patienceSpan}
	}
}

// serveUnderLoad serves a flow, with bursts that suit the load.
func (e *Engine) serveUnderLoad(now cc.Time, f *Flow) {
	c, split := f.phase.(*connection)
	if !split {
		e.load.notePatience(servedFlow{f, now, sender.UsualPatience})
		f.serve()
		return
	}
	s := c.legs[WAN].sender
	s.SetHostRate(e.load.rate)
	before := s.Sent()
	f.serve()
	e.load.sent += s.Sent().Sub(before)
	e.load.notePatience(servedFlow{f, now, s.Patience()})
}

// Patience returns how long frames may be left to gather, without cost to any flow
// that has lately been active. It is about a millisecond, unless they all send
// over long paths, or one sends through a short buffer.
func (e *Engine) Patience() time.Duration {
	if least := min(e.load.patience[0], e.load.patience[1], e.load.latest.patience); least < patienceSpan {
		return least
	}
	return sender.UsualPatience
}
