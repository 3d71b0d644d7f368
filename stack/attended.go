package stack

import (
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const (
	// attendedQuiet is how long an attended flow may carry no data.
	attendedQuiet = 2 * time.Second
	// An end that acknowledges nothing for attendedPatience and a few round trips
	// may not be getting what we forward.
	attendedPatience = time.Second
	// maxRepeats is how much old data may pass, in segments, while neither end
	// acknowledges anything. More means that the host hands our packets back to us.
	maxRepeats = 1000
)

// attended is the phase in which we have joined a connection that the kernel was
// carrying. Its packets pass through unchanged, and we acknowledge nothing, so it
// can be given back at any moment. Meanwhile we learn where its streams stand and
// copy their data. Once we have a copy of all that is in flight, we can resend any
// of it, and we split the connection.
type attended struct {
	*Flow
	// streams holds each end's own stream.
	streams [2]attendedStream
	// reached is set for an end that has shown it gets what we forward. Some hosts
	// drop such packets, and a split flow could not recover from that.
	reached [2]bool
	dataAt  cc.Time
	repeats int
	// lifted is the window that the peer may be shown, if that is more than the application's.
	lifted cc.Bytes
	// peakFlight is the most that the application has had unacknowledged.
	peakFlight cc.Bytes
	writerMSS  writerMSS
}

func newAttended(now cc.Time, f *Flow) *attended {
	a := &attended{Flow: f, dataAt: now}
	for side := range a.streams {
		a.streams[side].copied.budget = &f.engine.budget
	}
	f.engine.budget.used += flowOverhead
	a.recall(now)
	return a
}

func (a *attended) release() {
	for side := range a.streams {
		a.streams[side].restartCopy(0)
	}
	a.engine.budget.used -= flowOverhead
}

func (a *attended) status(cc.Time) Status { return Status{State: Established, Stage: Attended} }

func (a *attended) receive(now cc.Time, from Side, p *wire.Packet) {
	a.reached[from] = a.reached[from] || p.Kind == wire.TCP && p.Has(wire.ACK) && a.answersUs(from, &p.Segment)
	switch {
	case p.Kind == wire.TooBig:
		// The writer will resend its flight in smaller segments. Taken over, that would need a timeout.
		if s := &a.streams[from.other()]; s.writerHeard {
			s.restartCopy(s.sndNxt)
		}
		a.engine.pass(from, p)
	case p.Has(wire.RST|wire.SYN) || !p.Has(wire.ACK):
		a.engine.pass(from, p)
		a.giveBack(LeftClosing)
	case p.Foreign:
		a.engine.pass(from, p)
		a.giveBack(LeftDoubt)
	case a.missesOurAcks(now, from, &p.Segment):
		a.forward(from, p)
		a.giveBack(LeftDoubt)
	case a.splitsAt(from, &p.Segment):
		a.split(now, from, p)
	default:
		a.observe(now, from, p)
		a.resume(now, from, p)
		a.forward(from, p)
		if a.repeats > maxRepeats {
			a.engine.dropped[dropLoop]++
			a.giveBack(LeftDoubt)
		}
	}
}

// answersUs reports whether a segment follows from one that we forwarded: it
// acknowledges its data, echoes its timestamp, or uses its window.
func (a *attended) answersUs(from Side, seg *wire.Segment) bool {
	own, other := &a.streams[from], &a.streams[from.other()]
	return other.writerHeard && (other.firstSeq.LessThan(seg.Ack) ||
		seg.Timestamped && int32(seg.TSEcr-other.firstTSVal) > 0 ||
		own.firstWindowEnd.LessThan(seg.Seq.Add(seqnum.Size(len(seg.Payload)))))
}

// missesOurAcks reports whether an end that has never answered us resends data
// whose acknowledgment it should have had from us by now.
func (a *attended) missesOurAcks(now cc.Time, from Side, seg *wire.Segment) bool {
	own := &a.streams[from]
	return !a.reached[from] && len(seg.Payload) > 0 && own.readerHeard && seg.Seq.LessThan(own.sndUna) && now.Sub(a.Started) > 2*a.agreement.RTT
}

func (a *attended) observe(now cc.Time, from Side, p *wire.Packet) {
	if from == LAN {
		a.writerMSS.observe(p)
	}
	seg := &p.Segment
	if a.streams[from.other()].observeAck(now, seg, a.agreement.ends[from].scale) {
		a.repeats = 0
	}
	own := &a.streams[from]
	if len(seg.Payload) > 0 {
		if a.dataAt = now; own.writerHeard && seg.Seq.LessThan(own.sndNxt) {
			a.repeats++
		}
	}
	own.observeData(now, seg)
}

// splitsAt reports whether to split now: we can, and the segment is more data.
func (a *attended) splitsAt(from Side, seg *wire.Segment) bool {
	ready := a.engine.budget.roomy() && a.reached[LAN] && a.reached[WAN] && a.streams[LAN].covered() && a.streams[WAN].covered()
	return ready && len(seg.Payload) > 0 && seg.Seq == a.streams[from].sndNxt
}

// split takes the connection over, with p as the first segment that we acknowledge.
func (a *attended) split(now cc.Time, from Side, p *wire.Packet) {
	c, err := newConnection(now, a.Flow, [2]legStart{LAN: a.legStart(LAN), WAN: a.legStart(WAN)})
	if err != nil {
		a.forward(from, p)
		a.giveBack(LeftDoubt)
		return
	}
	for side := range a.streams {
		a.streams[side].copied = byteQueue{budget: &a.engine.budget} // the legs have the data now
	}
	a.handOverWindow(now, c)
	a.enter(c)
	a.engine.config.Owner.Split(a.Flow)
	c.receive(now, from, p)
}

// legStart returns where the two streams stand for the leg to one end.
func (a *attended) legStart(side Side) legStart {
	own, other := &a.streams[side], &a.streams[side.other()]
	room := func(from, to seqnum.Value) cc.Bytes { return max(0, cc.Bytes(int32(to-from))) }
	start := legStart{
		terms: a.agreement.terms(a.ID, side), rtt: unknownLANRTT,
		inOrigin: own.origin, acknowledged: sender.Seq(own.copied.start), received: sender.Seq(own.copied.end),
		rcvWnd: room(own.sndNxt, own.windowEnd), tsRecent: own.tsVal,
		outOrigin: other.origin, queue: other.copied, flights: other.flights, lateRTT: other.rtt,
		sndWnd: room(other.sndUna, other.windowEnd), tsVal: other.tsVal, marking: other.marking, joined: true,
		firstWindow: room(other.sndUna, other.firstWindowEnd),
	}
	if side == WAN {
		start.rtt, start.writerMSS = a.agreement.pathRTT(), a.writerMSS
	}
	return start
}

// serve gives the flow back if it has gone quiet, or seems not to get through us.
func (a *attended) serve(now cc.Time) cc.Time {
	deadline, reason := a.dataAt.Add(attendedQuiet+4*a.agreement.RTT), LeftQuiet
	for side := range a.streams {
		if s := &a.streams[side]; s.writerHeard && s.awaitsAck() {
			if due := s.waitingSince.Add(attendedPatience + 3*a.agreement.RTT); due < deadline {
				deadline, reason = due, LeftDoubt
			}
		}
	}
	if now >= deadline {
		a.giveBack(reason)
	}
	return deadline
}
