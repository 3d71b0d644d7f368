package stack

import (
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
)

const (
	// headroom is the capacity, as a multiple of what moves in one round trip. A
	// sender in slow start doubles its rate while our window is on its way to it,
	// and again while it uses that window.
	headroom = 4
	// minEpoch makes the capacity behind a nearby application 10 ms of sending,
	// which rides out its not being scheduled.
	minEpoch = 2500 * time.Microsecond
	// minCapacity fits two offloaded packets, so one is read while the other is written.
	minCapacity cc.Bytes = 128 << 10
	// unknownRTT stands in when a handshake gave no sample.
	unknownRTT = 200 * time.Millisecond
)

// demand sizes a receive window by how fast the other leg takes the data away.
// What waits unsent is then a short time's worth, so the source feels back-pressure
// soon and little is at risk in a crash.
type demand struct {
	// rtt is the source's round trip.
	rtt  time.Duration
	echo echoTimer

	epochEnd cc.Time
	// mark is how far the other leg had sent when the epoch began.
	mark sender.Seq
	// peak is the most that it sent in an epoch. It fades only while data
	// moves, so a pause costs a stream nothing.
	peak cc.Bytes
	// allowed is the rate that the other leg's congestion control allows.
	allowed cc.Rate
	// expected is what the path has carried for other flows. It counts until the first delivery.
	expected cc.Rate

	// A stream that slows down holds far more than its capacity. If the window stayed
	// shut until that had gone, the source would take its reader for dead. So for every
	// eight bytes that are delivered, trickleEdge lets it send seven.
	delivered, trickleEdge sender.Seq
}

// observeEcho refines the round trip from the timestamp that data echoes. After
// a pause that is the pause's length, so a sample can at most double.
func (d *demand) observeEcho(now cc.Time, tsEcr uint32) {
	if sample, ok := d.echo.echoed(now, tsEcr); ok {
		d.rtt += (min(sample, 2*max(d.rtt, time.Millisecond)) - d.rtt) / 8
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

// observeDelivery notes how much the other end has, and how much we have taken for it.
func (d *demand) observeDelivery(delivered, received sender.Seq) {
	if n := delivered.Sub(d.delivered); n > 0 {
		d.delivered, d.trickleEdge, d.expected = delivered, max(d.trickleEdge, received).Add(n-n/8), 0
	}
}

// skip discounts n bytes that the other leg did not have to send.
func (d *demand) skip(n cc.Bytes) {
	d.mark, d.delivered = d.mark.Add(n), d.delivered.Add(n)
}

func (d *demand) capacity() cc.Bytes {
	return min(max(headroom*d.peak, minCapacity), netstack.MaxWindow)
}
