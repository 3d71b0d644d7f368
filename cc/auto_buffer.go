package cc

import "time"

// This file fits auto to a short buffer. A usual burst takes much of one, and the usual slack
// would hide the rest, so the flow would overflow it without ever seeing a queue. Once it
// has, it makes both smaller, and can then give way there as it does anywhere else.

const (
	// A buffer is short unless it holds autoBurstsPerBuffer usual bursts.
	autoBurstsPerBuffer = 10
	// autoLeastBurstScale bounds the cost in wake-ups.
	autoLeastBurstScale = 0.25
	// A flow has seen too little of the buffer until it has run for autoYouthRounds or for autoYouth.
	autoYouthRounds, autoYouth = 20, 3 * time.Second
	// Small bursts cannot make up for a late wake-up. So they are given up for autoBusyMemory
	// once the host has stalled the flow for over a fiftieth of the time.
	autoMostStalls, autoBusyMemory = autoStallMemory / 50, 10 * time.Second
	// A path that shows no queue of autoLeastDepth for autoProofLifetime may have a policer
	// and no buffer. Small bursts gain nothing there.
	autoLeastDepth, autoProofLifetime = 400 * time.Microsecond, 5 * time.Second
	// In a buffer of autoVisibleDepth, a neighbour's queue shows well before it overflows.
	autoVisibleDepth = 6 * time.Millisecond
)

type autoBuffer struct {
	// depth is the longest queue that has lately stood for two looks. A host's pause can spoil one.
	depth time.Duration
	// latest is the queue of the latest look.
	latest time.Duration
	// proven is for how much longer the last standing queue shows that there is a buffer.
	proven time.Duration
	// postponed is for how much longer the flow is too young, or the host too busy, for small bursts.
	postponed time.Duration
	// fit is the part of the usual burst that suits the buffer, or zero if that has not overflowed.
	// It grows back over minutes, since the overflow may have been bad luck.
	fit float64
}

// youth returns for how long a new flow keeps its usual bursts. rtt is zero if unknown.
func youth(rtt time.Duration) time.Duration {
	if rtt == 0 {
		return autoYouth
	}
	return min(autoYouthRounds*rtt, autoYouth)
}

// gauge takes the queue of a finished look, which lasted for span, and the host's recent stalls.
func (b *autoBuffer) gauge(queue, stalls, span time.Duration) {
	if b.postponed = max(0, b.postponed-span); stalls > autoMostStalls {
		b.postponed = autoBusyMemory
	}
	age := min(span.Seconds()/autoPeakMemory.Seconds(), 1)
	b.depth -= time.Duration(float64(b.depth) * age)
	standing := min(queue, b.latest)
	b.depth, b.latest, b.proven = max(b.depth, standing), queue, max(0, b.proven-span)
	if standing >= autoLeastDepth {
		b.proven = autoProofLifetime
	}
	if b.fit > 0 {
		b.fit = min(max(b.fit*(1+age), b.fitOfDepth()), 1)
	}
}

// heedBound notes an overflow if losses have brought inflightLongterm down from what it was.
func (a *auto) heedBound(was Bytes) {
	if a.bounds.inflightLongterm < was {
		a.buffer.noteOverflow()
	}
}

// noteOverflow takes the buffer to hold no more than it has shown.
func (b *autoBuffer) noteOverflow() { b.fit = b.fitOfDepth() }

func (b *autoBuffer) fitOfDepth() float64 {
	return clamp(float64(b.depth)/float64(autoBurstsPerBuffer*burstTime), autoLeastBurstScale, 1)
}

// burstScale is the part of the usual burst, and of the usual slack, that the flow now uses.
func (a *auto) burstScale() float64 {
	if a.buffer.fit == 0 || a.buffer.proven == 0 || a.buffer.postponed > 0 {
		return 1
	}
	return a.buffer.fit
}
