package relay

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/internal/stack"
)

const (
	// windowScale is the least that can express stack.MaxWindow.
	windowScale = 12
	// minWindow is open to a stream that holds nothing, however short memory is.
	minWindow cc.Bytes = 16 << 10
	// windowStep is the least that a window opens to. Linux counts a shut window
	// against TCP_USER_TIMEOUT until its next offloaded packet fits whole, so
	// smaller steps would end a healthy flow on a slow path.
	windowStep cc.Bytes = 0xffff
	// minCapacity fits two offloaded packets, so one is read while the other is written.
	minCapacity cc.Bytes = 128 << 10
	// headroom is the capacity, in round trips of demand. A sender in slow
	// start doubles between our measuring and its seeing the window, and again
	// as it uses it.
	headroom = 4
	// minEpoch makes the capacity behind a nearby application 10 ms of sending,
	// which rides out its not being scheduled.
	minEpoch = 2500 * time.Microsecond
	// unknownRTT stands in when a handshake gave no sample.
	unknownRTT = 200 * time.Millisecond
	// starvedCheck is how often a stream that is waiting for other flows' memory
	// looks for it. Its end's own probes come up to two minutes apart.
	starvedCheck = 500 * time.Millisecond
)

// demand sizes a receive window by how fast the other leg takes the data away.
// What waits unsent is then a few of the source's round trips, so the source
// feels back-pressure soon and little is at risk in a crash.
type demand struct {
	// rtt is the source's round trip.
	rtt      time.Duration
	lastEcho uint32

	epochEnd cc.Time
	// mark is how far the other leg had sent when the epoch began.
	mark sender.Seq
	// peak is the most that it sent in an epoch. It fades only while data
	// moves, so a pause costs a stream nothing.
	peak cc.Bytes
}

// observeEcho refines the round trip from the timestamp that data echoes. After
// a pause that is the pause's length, so a sample can at most double.
func (d *demand) observeEcho(tsEcr uint32, age time.Duration) {
	if tsEcr != d.lastEcho {
		d.lastEcho = tsEcr
		d.rtt += (min(age, 2*max(d.rtt, time.Millisecond)) - d.rtt) / 8
	}
}

// observe notes how far the other leg has sent.
func (d *demand) observe(now cc.Time, sent sender.Seq) {
	d.peak = max(d.peak, sent.Sub(d.mark))
	if now >= d.epochEnd && sent > d.mark {
		d.peak -= d.peak / 16
		d.mark, d.epochEnd = sent, now.Add(max(d.rtt, minEpoch))
	}
}

func (d *demand) capacity() cc.Bytes { return min(max(headroom*d.peak, minCapacity), stack.MaxWindow) }

// shortage times how long the other leg ran dry while memory narrowed the window.
type shortage struct {
	active bool
	// before is the total, and mark the other leg's time run dry, at the last change.
	before, mark time.Duration
}

func (s *shortage) total(sink *sender.Stats) time.Duration {
	if !s.active {
		return s.before
	}
	return s.before + sink.Limited[sender.LimitSupply] - s.mark
}

// wantedWindow returns the window that the leg would offer afresh.
func (l *leg) wantedWindow() cc.Bytes {
	sink := l.other
	wanted := l.demand.capacity() - sink.sender.Unsent()
	share := l.engine.budget.share(sink.queue.len())
	if short := share < wanted; short != l.shortage.active {
		stats := sink.sender.Stats(l.engine.Clock())
		l.shortage = shortage{active: short, before: l.shortage.total(&stats), mark: stats.Limited[sender.LimitSupply]}
	}
	least := windowStep
	if sink.sender.Unsent() == 0 {
		least = min(l.sender.MSS(), minWindow) // waiting would free no more
	}
	if wanted = min(wanted, share, 0xffff<<l.scale); wanted < least {
		return 0 // a silly window (RFC 9293, 3.8.6.2.2)
	}
	return wanted >> l.scale << l.scale
}

// offered returns what is left of the window that the end has been promised.
func (l *leg) offered() cc.Bytes { return max(0, l.edge.Sub(l.received)) }

// advertise returns the window field of the next segment. It is rounded down,
// since rounding up with every ACK would let the edge creep on for ever; data
// is still taken up to the furthest edge shown (RFC 7323, 2.4).
func (l *leg) advertise() uint16 {
	wanted := l.wantedWindow()
	l.edge = max(l.edge, l.received.Add(wanted))
	l.withdrawn = l.withdrawn && wanted < l.offered()
	window := l.offered()
	if l.withdrawn {
		// An end waits for a shut window for ever, but not for data that we drop.
		window = wanted
	}
	if l.fin.blocked {
		window = 0
	}
	l.shut = window>>l.scale == 0
	return uint16(window >> l.scale)
}

// starved reports whether the window is shut with nothing of its own to free.
func (l *leg) starved() bool { return l.shut && !l.fin.arrived() && l.other.sender.Drained() }

// windowUpdateDue reports whether the window has grown enough to be worth a
// segment of its own: the end may be waiting, and would gain half as much again.
func (l *leg) windowUpdateDue() bool {
	wanted, offered := l.wantedWindow(), l.offered()>>l.scale<<l.scale
	if l.shut {
		offered = 0
	}
	worthwhile := min(l.demand.capacity()/4, 0xffff<<l.scale/4)
	if l.other.sender.Unsent() == 0 {
		worthwhile = 1 // nothing else will prompt it
	}
	return !l.fin.arrived() && offered <= wanted/3*2 && wanted-offered >= worthwhile && (l.received > 0 || l.shut)
}
