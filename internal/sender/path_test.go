package sender

import (
	"container/heap"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// path joins a sender to a peer in virtual time.
type path struct {
	*Sender
	t      *testing.T
	random *rand.Rand
	peer   peer
	now    cc.Time
	events eventQueue
	serial int

	delay time.Duration // one way
	// rate and queue describe a drop-tail bottleneck, which is busy until free.
	rate  cc.Rate
	queue time.Duration
	free  cc.Time
	// The chances for each packet, and but for marking for each ACK.
	loss, ackLoss, reordering, duplication, marking float64
	// Nothing passes before these instants.
	dataDownUntil, acksDownUntil cc.Time
	// The sender's host does not run it before stalledUntil.
	stalledUntil cc.Time
	// largest is the payload above which a segment vanishes, or zero.
	largest cc.Bytes
	// The peer's application keeps buffer bytes free, except before pausedUntil.
	buffer      cc.Bytes
	pausedUntil cc.Time

	ackDue  bool
	dropped cc.Bytes
}

// newPath returns a faultless path of 100 Mbit/s, with a queue that never fills.
func newPath(t *testing.T, seed uint64, config Config) *path {
	t.Helper()
	s, err := New(epoch, config)
	if err != nil {
		t.Fatal(err)
	}
	return &path{
		Sender: s, t: t, random: rand.New(rand.NewPCG(seed, 1)), now: epoch,
		peer:  peer{sack: config.SACK, dsack: true, timestamps: true, ackEvery: 2, windowEnd: Seq(config.PeerWindow)},
		delay: config.RTT / 2, rate: 12.5e6, queue: time.Hour, buffer: config.PeerWindow,
	}
}

func wanConfig(algorithm string) Config {
	return Config{MSS: mss, PeerWindow: 1 << 20, RTT: roundTrip, SACK: true, Congestion: cc.Settings{Algorithm: algorithm}}
}

func (p *path) after(d time.Duration, do func()) {
	p.serial++
	heap.Push(&p.events, event{p.now.Add(d), p.serial, do})
}

func (p *path) chance(of float64) bool { return of > 0 && p.random.Float64() < of }

func (p *path) upTo(d time.Duration) time.Duration { return time.Duration(p.random.Int64N(int64(d))) }

// outage takes both directions down.
func (p *path) outage(d time.Duration) { p.dataDownUntil, p.acksDownUntil = p.now.Add(d), p.now.Add(d) }

// carry has something arrive after d, or later, or twice.
func (p *path) carry(d time.Duration, arrive func()) {
	if p.chance(p.duplication) {
		p.after(d+p.upTo(p.delay), arrive)
	}
	if p.chance(p.reordering) {
		d += p.upTo(p.delay)
	}
	p.after(d, arrive)
}

func (p *path) forward(tx Transmission) {
	for start := tx.Start; ; start = start.Add(tx.MSS) {
		pk := packet{Range: Range{start, min(tx.End, start.Add(tx.MSS))}, sentAt: p.now, cwr: tx.CWR && start == tx.Start}
		pk.marked = !tx.Retransmission && p.chance(p.marking)
		size, last := pk.Len(), pk.End == tx.End
		if last && tx.FIN {
			pk.End++
		}
		if p.now < p.dataDownUntil || p.largest > 0 && size > p.largest || p.free.Sub(p.now) > p.queue || p.chance(p.loss) {
			p.dropped += size
		} else {
			p.free = max(p.free, p.now).Add(p.rate.TimeFor(size))
			p.carry(p.free.Sub(p.now)+p.delay, func() { p.arrive(pk) })
		}
		if last {
			return
		}
	}
}

func (p *path) arrive(pk packet) {
	const ackDelay = 40 * ms
	if p.peer.receive(pk) {
		p.acknowledge()
	} else if !p.ackDue {
		p.ackDue = true
		p.after(ackDelay, func() {
			if p.ackDue = false; p.peer.unacked > 0 {
				p.acknowledge()
			}
		})
	}
}

func (p *path) acknowledge() {
	if p.now >= p.pausedUntil {
		p.peer.windowEnd = p.peer.next.Add(p.buffer)
	}
	ack := p.peer.ack()
	if p.now >= p.acksDownUntil && !p.chance(p.ackLoss) {
		p.carry(p.delay, func() { p.whenRunning(func() { p.OnAck(p.now, &ack) }) })
	}
}

func (p *path) whenRunning(do func()) {
	if p.now < p.stalledUntil {
		p.after(p.stalledUntil.Sub(p.now), do)
	} else {
		do()
	}
}

// nextInstant lets the sender transmit, and returns when something happens next.
func (p *path) nextInstant() cc.Time {
	at := p.stalledUntil
	if p.now >= at {
		drain(p.t, p.Sender, p.now, p.forward)
		var ok bool
		if at, ok = p.Deadline(); !ok {
			at = math.MaxInt64
		}
	}
	if len(p.events) > 0 {
		at = min(at, p.events[0].at)
	}
	return at
}

func (p *path) step() {
	if p.now = p.nextInstant(); len(p.events) > 0 && p.events[0].at == p.now {
		heap.Pop(&p.events).(event).do()
	}
}

// run goes on until done, and fails if that takes longer than limit.
func (p *path) run(limit time.Duration, done func() bool) time.Duration {
	p.t.Helper()
	start := p.now
	for steps := 0; ; steps++ {
		next := p.nextInstant()
		if steps%64 == 0 {
			checkBooks(p.t, p.Sender)
		}
		if done() {
			return p.now.Sub(start)
		}
		if p.Err() != nil || next.Sub(start) > limit {
			p.t.Fatalf("not done after %v: error %v, %+v", p.now.Sub(start), p.Err(), p.Stats(p.now))
		}
		p.step()
	}
}

// transfer sends so many segments more, and returns how long that took.
func (p *path) transfer(segments int, limit time.Duration) time.Duration {
	p.t.Helper()
	p.Supply(p.now, cc.Bytes(segments)*mss, false)
	return p.run(limit, p.Drained)
}

type event struct {
	at     cc.Time
	serial int
	do     func()
}

type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(x any)   { *q = append(*q, x.(event)) }

func (q eventQueue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].serial < q[j].serial
}

func (q *eventQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
