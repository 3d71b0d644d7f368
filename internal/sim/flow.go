package sim

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/paths"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	maxReceiveWindow cc.Bytes = 1 << 30
	// ackDelay is Linux's shortest wait for a second segment.
	ackDelay = 40 * time.Millisecond
)

// flow is an application and both ends of its current connection.
type flow struct {
	*world
	spec   *Flow
	route  []*hop
	random *rand.Rand
	// known is nil unless the flow resumes. member is that of the current connection.
	known  *paths.Table
	member *paths.Member

	workload workload
	// The current transfer began at began, and ends the stream so far at supplied.
	size, supplied cc.Bytes
	began          cc.Time
	// finished is when the last transfer was acknowledged, or never.
	finished cc.Time
	gaveUp   bool

	// connection numbers them, so that strays from an earlier one are ignored.
	connection int32
	sender     *sender.Sender // nil between connections
	receiver   receiver
	acks       *lane[returning]
	heldUntil  cc.Time
	blocks     [maxBlocks]sender.Range

	application, senderTimer, ackTimer *alarm
	// ackDue is the delayed acknowledgment's deadline. The timer may ring earlier.
	ackDue cc.Time

	tally tally
}

type returning struct {
	ack
	connection int32
}

// newFlow takes separate random sources for the path and the application, so
// that the network's doings do not change what is asked of it.
func newFlow(w *world, spec *Flow, route []*hop, path, application *rand.Rand) *flow {
	f := &flow{world: w, spec: spec, route: route, random: path, workload: spec.workload(application), finished: never}
	f.acks = newLane(&w.clock, f.onAck)
	f.application = w.newAlarm(f.beginTransfer)
	f.senderTimer = w.newAlarm(f.transmit)
	f.ackTimer = w.newAlarm(f.onAckTimer)
	f.awaitTransfer(cc.Time(spec.Start))
	return f
}

// awaitTransfer schedules the next transfer, after a handshake if it needs one.
func (f *flow) awaitTransfer(from cc.Time) {
	next, ok := f.workload()
	if !ok {
		f.finished = from
		return
	}
	f.size, f.began = next.Size, from.Add(next.Pause)
	if f.sender == nil {
		f.set(f.application, f.began.Add(f.spec.RTT))
	} else {
		f.set(f.application, f.began)
	}
}

func (f *flow) beginTransfer() {
	f.set(f.application, never)
	if f.sender == nil {
		if err := f.connect(); err != nil {
			f.err = err
			return
		}
	}
	f.supplied += f.size
	f.sender.Supply(f.now, f.size, false)
	f.transmit()
}

func (f *flow) connect() (err error) {
	f.sender, err = sender.New(f.now, sender.Config{
		MSS: MSS, PeerWindow: f.receiveWindow(), RTT: f.spec.RTT, SACK: true, ECN: f.spec.ECN,
		Unpaced: f.spec.Unpaced, Congestion: f.spec.Settings, Seed: f.random.Uint64(),
	})
	if err == nil && f.spec.MaxRate > 0 {
		f.sender.SetRateCap(sender.NewRateCap(f.spec.MaxRate))
	}
	if f.known != nil {
		f.member = f.known.Member(paths.Key{}, paths.Service{})
	}
	f.receiver, f.supplied = receiver{ackEvery: cmp.Or(f.spec.AckEvery, 2)}, 0
	return err
}

func (f *flow) disconnect() {
	f.tally.add(f.sender.Stats(f.now).Counters, 1)
	f.sender = nil
	f.connection++
	f.set(f.senderTimer, never)
	f.set(f.ackTimer, never)
}

func (f *flow) receiveWindow() cc.Bytes { return cmp.Or(f.spec.ReceiveWindow, maxReceiveWindow) }

// transmit sends all that the sender has due.
func (f *flow) transmit() {
	if f.member != nil {
		f.member.Serve(f.now, f.sender, 0)
	}
	for t, ok := f.sender.Next(f.now); ok; t, ok = f.sender.Next(f.now) {
		f.put(&t)
	}
	if f.sender.Err() != nil {
		f.gaveUp = true
		f.disconnect()
		return
	}
	deadline, ok := f.sender.Deadline()
	if !ok {
		deadline = never
	}
	f.set(f.senderTimer, deadline)
}

// put cuts a burst into packets.
func (f *flow) put(t *sender.Transmission) {
	first := f.route[0]
	for start, end := cc.Bytes(t.Start), cc.Bytes(t.End); start < end; start += t.MSS {
		first.enter(&packet{flow: f, connection: f.connection, segment: segment{
			span: span{start, min(start+t.MSS, end)}, sentAt: f.now,
			ect: f.spec.ECN && !t.Retransmission, reduced: t.CWR,
		}})
		t.CWR = false
		f.tally.sent++
		f.packets++
	}
}

func (f *flow) receive(p *packet) {
	if p.connection != f.connection {
		return
	}
	r := &f.receiver
	next, fresh := r.next, r.fresh
	urgent := r.receive(p.segment)
	f.tally.arrive(r.fresh-fresh, p.queued)
	if next < f.supplied && r.next == f.supplied {
		// A client waits half a round trip for its request to arrive, and the
		// other half for the last byte.
		f.tally.completions = append(f.tally.completions, f.now.Sub(f.began)+f.spec.RTT)
	}
	if urgent {
		f.acknowledge()
	} else if r.unacked == 1 {
		// Moving the timer for every other packet would double the cost of a run.
		if f.ackDue = f.now.Add(ackDelay); f.ackTimer.at == never {
			f.set(f.ackTimer, f.ackDue)
		}
	}
}

func (f *flow) onAckTimer() {
	next := never
	switch {
	case f.receiver.unacked == 0:
	case f.ackDue > f.now:
		next = f.ackDue
	default:
		f.acknowledge()
	}
	f.set(f.ackTimer, next)
}

func (f *flow) acknowledge() {
	at := f.now.Add(f.spec.RTT)
	if f.spec.Jitter > 0 {
		if at > f.heldUntil {
			f.heldUntil = at + cc.Time(f.random.Int64N(int64(f.spec.Jitter)))
		}
		at = f.heldUntil
	}
	a := f.acks.push(at)
	a.connection = f.connection
	f.receiver.acknowledge(&a.ack)
}

func (f *flow) onAck(a *returning) {
	if a.connection != f.connection {
		return
	}
	for i, b := range a.blocks[:a.nBlocks] {
		f.blocks[i] = sender.Range{Start: sender.Seq(b.start), End: sender.Seq(b.end)}
	}
	wasDrained := f.sender.Drained()
	f.sender.OnAck(f.now, &sender.Ack{
		Cumulative: sender.Seq(a.next), Window: f.receiveWindow(),
		SACK: f.blocks[:a.nBlocks], Echo: a.echoed, Marked: a.echo,
	})
	if f.transmit(); f.sender != nil && f.sender.Drained() && !wasDrained {
		if f.spec.Reconnect || f.spec.Web {
			f.disconnect()
		}
		f.awaitTransfer(f.now)
	}
}
