package stack

import (
	"cmp"
	"math/rand/v2"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/netstack"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// maxBurstSegments keeps a tiny MSS from making one write thousands of packets.
const maxBurstSegments = 128

// unknownLANRTT stands in for the round trip to the application until it is measured.
const unknownLANRTT = time.Millisecond

// lanCongestion is plain TCP, for a leg whose round trip is microseconds.
var lanCongestion = cc.Settings{Algorithm: "reno", CWV: cc.CWVOff, SlowStart: cc.SlowStartStandard}

// origin is the sequence number of a stream's offset 0.
type origin seqnum.Value

func (o origin) number(offset sender.Seq) seqnum.Value { return seqnum.Value(o) + seqnum.Value(offset) }

// offset returns the one nearest to near that has the given number.
func (o origin) offset(number seqnum.Value, near sender.Seq) sender.Seq {
	return near + sender.Seq(int32(number-o.number(near)))
}

// terms are the options in force on a leg.
type terms struct {
	sack, timestamps, ecn bool
	// rcvWindShift scales our windows, and sndWindShift the end's (RFC 7323, 2.3).
	rcvWindShift, sndWindShift uint8
	agreedMSS                  int
}

// legStart is the state in which a leg begins.
type legStart struct {
	terms
	// rtt is zero if it is not known.
	rtt time.Duration
	// joined is set if the ends were talking before we came. Their data then lately took lateRTT.
	joined  bool
	lateRTT time.Duration

	// The stream from the end. So much of it has been acknowledged to the end and
	// received by us, and the end has been promised rcvWnd more.
	inOrigin               origin
	acknowledged, received sender.Seq
	rcvWnd                 cc.Bytes
	tsRecent               uint32

	// The stream to the end. All of the queue is in flight, as flights says, and
	// sndWnd counts from its start. tsVal and marking are the other end's.
	outOrigin origin
	queue     byteQueue
	flights   []sender.Flight
	sndWnd    cc.Bytes
	tsVal     uint32
	marking   wire.Marking
	writerMSS writerMSS
	// firstWindow is what is left of the end's window at the join, and counts as sndWnd does.
	firstWindow cc.Bytes
}

// leg is the connection with one end. What it receives goes into the other
// leg's queue, at the same offsets.
type leg struct {
	conn   *connection
	engine *Engine
	side   Side
	other  *leg
	terms
	// endpoint reassembles what the end sends, and writes our headers. sender
	// decides what to send it, and when.
	endpoint *netstack.Endpoint
	sender   *sender.Sender
	pathMTU  pathMTU
	// writerMSS is the size of the segments that the application cuts. Only the WAN leg has it.
	writerMSS writerMSS
	// charged is the leg's memory in the budget, beyond its queue and flowOverhead.
	charged cc.Bytes

	// The stream from the end, and what we tell the end about it.
	in     inbound
	window receiveWindow
	ack    acknowledger
	// The stream to the end.
	out outbound

	resync resync
}

func newLeg(now cc.Time, c *connection, side Side, start *legStart) (*leg, error) {
	l := &leg{
		conn: c, engine: c.engine, side: side, terms: start.terms, writerMSS: start.writerMSS,
		in: inbound{
			origin: start.inOrigin, received: start.received, acknowledged: start.acknowledged, tail: tail{start: start.received},
			tsRecent: start.tsRecent, tsRecentAt: now, heardAt: now,
		},
		window: receiveWindow{
			edge: start.received.Add(start.rcvWnd), shut: start.rcvWnd == 0,
			// Once we acknowledge, the application could fill the peer's whole window
			// at once, and we would owe all that in a stop or a crash.
			withdrawn: start.joined && side == LAN, shownEdge: start.received.Add(start.rcvWnd),
			demand: demand{rtt: cmp.Or(start.rtt, unknownRTT), mark: start.received, delivered: start.acknowledged},
		},
		ack: acknowledger{shown: start.acknowledged, lastAckSent: start.received},
		out: outbound{
			origin: start.outOrigin, queue: byteQueue{budget: &c.engine.budget},
			marking: start.marking, tsVal: start.tsVal, sndWnd: start.sndWnd, maxSndWnd: start.sndWnd,
		},
		resync: resync{missed: cc.Bytes(start.acknowledged), reachAtJoin: sender.Seq(start.queue.start + start.firstWindow)},
	}
	config := sender.Config{
		MSS: l.mss(), MaxBurst: min(cc.MaxBurst, maxBurstSegments*l.mss()), PeerWindow: start.sndWnd,
		RTT: start.rtt, SACK: l.sack, ECN: l.ecn, Congestion: c.policy.Congestion, Seed: rand.Uint64(),
	}
	if side == LAN {
		config.Congestion, config.Unpaced = lanCongestion, true
	}
	var err error
	if l.sender, err = sender.New(now, config); err != nil {
		return nil, err
	}
	if start.joined {
		l.sender.ExpectRTT(start.lateRTT)
		if err := l.sender.Resume(now, sender.Seq(start.queue.start), start.flights); err != nil {
			return nil, err
		}
	}
	if side == WAN {
		l.sender.SetRateCap(c.policy.Cap.forSender())
	}
	return l, l.establish(now)
}

// establish gives the leg an endpoint that expects the byte after those received.
func (l *leg) establish(now cc.Time) (err error) {
	self, peer := l.conn.addresses(l.side)
	l.endpoint, err = l.engine.netstacks[l.side].Establish(now, netstack.Handshake{
		Self: self, Peer: peer, SelfISN: l.out.origin.number(-1), PeerISN: l.in.origin.number(l.in.received - 1),
		SACK: l.sack, Timestamps: l.timestamps,
	})
	return err
}

func (l *leg) release() {
	if l.endpoint != nil {
		l.endpoint.Close()
	}
	l.out.queue.discard(l.out.queue.end)
	l.out.hostQueue.forget()
	l.engine.budget.used -= l.charged
}

// charge brings the budget up to date with what gVisor and the scoreboard hold.
func (l *leg) charge() {
	held := l.in.outOfOrder + max(0, l.sender.Memory()-idleScoreboard)
	if l.endpoint != nil {
		held += l.endpoint.Unread()
	}
	l.engine.budget.used += held - l.charged
	l.charged = held
}
