package stack

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// newFamily returns rigs whose engines are siblings within the given limits.
func newFamily(t testing.TB, engines int, memory cc.Bytes, maxFlows int) []*rig {
	first := newRig(t)
	first.config.Memory, first.budget.limit, first.config.MaxFlows = memory, memory, maxFlows
	family := []*rig{first}
	for range engines - 1 {
		r := &rig{TB: t, now: first.now, policy: first.policy}
		var err error
		if r.Engine, err = first.Sibling([2]Device{recorder{&r.written[LAN]}, recorder{&r.written[WAN]}}, r); err != nil {
			t.Fatal(err)
		}
		r.config.Clock = func() cc.Time { return r.now }
		t.Cleanup(func() { // before the first rig's, which checks that the totals are back at zero
			for f := range r.Flows() {
				f.Abort(nil)
			}
			r.Serve()
			r.Close()
		})
		r.usePort(40000)
		family = append(family, r)
	}
	return family
}

// together runs f for each rig, all at the same time.
func together(family []*rig, f func(i int, r *rig)) {
	var running sync.WaitGroup
	for i, r := range family {
		running.Go(func() { f(i, r) })
	}
	running.Wait()
}

func TestSiblingsShareTheLimitsOnFlows(t *testing.T) {
	const memory, tries = 64 << 20, 2000
	syn := func(r *rig) { r.app.send(r.app.syn(wire.SYN)) }
	join := func(r *rig) { r.Join(r.id(), LAN, Agreement{}, r.policy) }
	limits := &budget{limit: memory}
	for name, c := range map[string]struct {
		open           func(*rig)
		maxFlows, want int
		reason         string
	}{
		"opened":     {func(r *rig) { r.connect() }, 100, 100, declinedFlowLimit},
		"joined":     {join, 100, 100, declinedFlowLimit},
		"handshakes": {syn, 1 << 16, limits.handshakes(), declinedMemoryLimit},
		"joins":      {join, 1 << 16, limits.joinedFlows(), declinedMemoryLimit},
	} {
		t.Run(name, func(t *testing.T) {
			family := newFamily(t, 4, memory, c.maxFlows)
			var held, declined atomic.Int64
			together(family, func(i int, r *rig) {
				for port := range tries {
					r.usePort(uint16(1 + i*tries + port))
					c.open(r)
				}
				held.Add(int64(len(r.flows)))
				declined.Add(r.Declined()[c.reason])
			})
			if held.Load() != int64(c.want) || declined.Load() != int64(len(family)*tries-c.want) {
				t.Errorf("they hold %d flows and declined %d, want %d and the rest", held.Load(), declined.Load(), c.want)
			}
		})
	}
}

func TestSiblingsRaceForTheLastPlace(t *testing.T) {
	family := newFamily(t, 2, 64<<20, 1)
	var holders, overlaps, admitted atomic.Int64
	together(family, func(i int, r *rig) {
		r.usePort(uint16(1 + i))
		for range 100_000 {
			r.app.send(r.app.syn(wire.SYN))
			if r.peer.take(); r.flow() == nil {
				continue
			}
			if admitted.Add(1); holders.Add(1) > 1 {
				overlaps.Add(1)
			}
			r.wait(0)
			holders.Add(-1)
			r.flow().Abort(nil)
			r.wait(0)
		}
	})
	if admitted.Load() == 0 || overlaps.Load() > 0 {
		t.Errorf("the one place was taken %d times, %d of them while it was held", admitted.Load(), overlaps.Load())
	}
}

func TestSiblingsShareTheMemory(t *testing.T) {
	const memory, flows = 8 << 20, 40
	family := newFamily(t, 4, memory, 1<<16)
	together(family, func(i int, r *rig) {
		for port := range flows { // together they offer more than twice the limit, and no application answers
			r.usePort(uint16(1 + i*flows + port))
			if r.connect().flow() != nil {
				r.peer.write(0, 60000)
				r.peer.write(60000, 60000)
			}
			r.written = [2][]wire.Packet{}
		}
	})
	var held cc.Bytes
	for _, r := range family {
		for f := range r.Flows() {
			held += flowOverhead + f.Status().Undelivered[LAN]
		}
	}
	if held > memory || held < memory/2 {
		t.Errorf("they hold %d bytes of %d", held, memory)
	}
	for _, r := range family {
		if got := r.Memory(); got != family[0].Memory() || got < held {
			t.Errorf("one counts %d bytes and another %d, where the flows hold %d", got, family[0].Memory(), held)
		}
	}
}

func TestSiblingsShareWhatTheyLearnOfAsymmetry(t *testing.T) {
	family := newFamily(t, asymmetryProof+1, 64<<20, 1<<16)
	for i, r := range family[:asymmetryProof] {
		r.usePort(uint16(1 + i))
		r.app.send(r.app.syn(wire.SYN))
		r.app.ack(0) // of a SYN-ACK that took another way
	}
	last := family[asymmetryProof]
	last.expectDeclined(declinedAsymmetric, last.app.syn(wire.SYN))
}

func TestDeadlinesThatFallTogetherAreSpreadOverTurns(t *testing.T) {
	const flows = 3000
	r := newRig(t)
	for port := range uint16(flows) {
		r.usePort(1 + port)
		r.Join(r.id(), LAN, Agreement{}, r.policy)
	}
	r.Serve()
	r.now = r.now.Add(time.Minute)
	if deadline, ok := r.Serve(); len(r.endings) == 0 || len(r.endings) > 500 || !ok || deadline > r.now {
		t.Fatalf("one turn ended %d quiet flows, and the next is due at %v, %t", len(r.endings), deadline.Sub(r.now), ok)
	}
	if r.wait(0); len(r.endings) != flows {
		t.Errorf("%d of %d have ended", len(r.endings), flows)
	}
}

// copier stands in for a device. It copies each frame, as the kernel would.
type copier struct{ frame []byte }

func (d *copier) Write(parts [][]byte) error {
	d.frame = d.frame[:0]
	for _, part := range parts {
		d.frame = append(d.frame, part...)
	}
	return nil
}

// uploads is a load on one engine: flows that each send a frame in every turn.
type uploads struct {
	*rig
	ends    [][2]*end
	payload []byte
}

func newUploads(r *rig, firstPort, flows int) *uploads {
	u := &uploads{rig: r, payload: stream(0, 44*1448)}
	for port := range flows {
		r.usePort(uint16(firstPort + port))
		r.connect()
		u.ends = append(u.ends, [2]*end{LAN: r.app, WAN: r.peer})
	}
	r.config.Devices = [2]Device{new(copier), new(copier)}
	return u
}

// turn has each peer acknowledge all that it was sent, and each application write what fits.
func (u *uploads) turn() {
	receive := func(from *end, seg wire.Segment) {
		u.Receive(from.side, append(seg.AppendFrame(u.Buffer()[:0], len(seg.Payload), 1448), seg.Payload...))
	}
	u.now = u.now.Add(10 * time.Millisecond)
	for _, ends := range u.ends {
		app, peer := ends[LAN], ends[WAN]
		legs := u.flows[FlowID{Local: app.self, Remote: peer.self}].phase.(*connection).legs
		receive(peer, peer.segment(wire.ACK, 0, int(legs[WAN].sender.Sent()), nil))
		if room := min(int(legs[LAN].rcvWnd()), len(u.payload)); room > 0 {
			receive(app, app.segment(wire.ACK, int(legs[LAN].in.received), 0, u.payload[:room]))
		}
	}
	u.Serve()
}

// acknowledged returns how much the peers have.
func (u *uploads) acknowledged() (sum cc.Bytes) {
	for f := range u.Flows() {
		sum += f.Status().Sent
	}
	return sum
}

// BenchmarkSiblings compares what two engines carry at once with what one does. They
// take turns at the two, so that a change in the machine's speed meets both.
func BenchmarkSiblings(b *testing.B) {
	const flows, span = 16, 100 * time.Millisecond
	family := newFamily(b, 2, 256<<20, 1<<16)
	loads := []*uploads{newUploads(family[0], 1, flows), newUploads(family[1], 1+flows, flows)}
	carry := func(engines int) cc.Rate {
		var moved atomic.Int64
		start := time.Now()
		together(family[:engines], func(i int, _ *rig) {
			before := loads[i].acknowledged()
			for time.Since(start) < span {
				loads[i].turn()
			}
			moved.Add(int64(loads[i].acknowledged() - before))
		})
		return cc.RateOf(cc.Bytes(moved.Load()), time.Since(start))
	}
	carry(2) // past slow start
	var one, two cc.Rate
	for b.Loop() {
		one, two = one+carry(1), two+carry(2)
	}
	const gbit = 1e9 / 8
	b.ReportMetric(float64(one)/gbit/float64(b.N), "one-Gbit/s")
	b.ReportMetric(float64(two)/gbit/float64(b.N), "two-Gbit/s")
	b.ReportMetric(float64(two)/float64(one), "two/one")
	b.ReportMetric(0, "ns/op")
}
