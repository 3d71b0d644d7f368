package sender

import (
	"fmt"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// steady is a controller whose window never moves.
type steady struct{ window cc.Bytes }

func (steady) OnSend(cc.Send)                          {}
func (steady) OnAck(cc.Ack)                            {}
func (steady) OnLoss(cc.Loss)                          {}
func (steady) OnCongestion(cc.Congestion) cc.Reduction { return cc.ReduceDirectly }
func (steady) OnRecovered(cc.Recovered)                {}
func (steady) OnUndo(cc.Flow)                          {}
func (c steady) State() cc.State                       { return cc.State{Window: c.window} }

// treadmill keeps a window of single segments in flight, of which about one in
// a hundred is lost. Its peer does constant work and allocates nothing.
type treadmill struct {
	*Sender
	now cc.Time
	gap time.Duration
	// wire and holes are queues of segment numbers. Retransmissions are never
	// lost, so holes are filled in the order they were made.
	wire, holes ring
	highest     int
	blocks      [3]Range
	random      uint32
}

type ring struct {
	slots      []int
	head, tail int
}

func (r *ring) len() int     { return r.tail - r.head }
func (r *ring) at(i int) int { return r.slots[(r.head+i)&(len(r.slots)-1)] }

func (r *ring) push(n int) {
	r.slots[r.tail&(len(r.slots)-1)] = n
	r.tail++
}

func newTreadmill(t testing.TB, window int) *treadmill {
	config := wanConfig("reno")
	config.PeerWindow, config.MaxBurst = wide, mss
	s, err := New(epoch, config)
	if err != nil {
		t.Fatal(err)
	}
	s.controller = steady{cc.Bytes(window) * mss}
	s.Supply(epoch, 1<<60, false)
	m := &treadmill{Sender: s, now: epoch, gap: roundTrip / time.Duration(window)}
	m.wire.slots, m.holes.slots = make([]int, 1<<17), make([]int, 1<<17)
	m.send()
	m.now = m.now.Add(roundTrip)
	for range 5 * window {
		m.step()
	}
	return m
}

func (m *treadmill) send() {
	for tx, ok := m.Next(m.now); ok; tx, ok = m.Next(m.now) {
		if m.random = m.random*1664525 + 1013904223; tx.Retransmission || m.random>>16%100 != 0 {
			m.wire.push(int(tx.Start / mss))
		}
	}
}

// step delivers one segment, and has the sender answer its ACK.
func (m *treadmill) step() {
	n := m.wire.at(0)
	m.wire.head++
	if m.holes.len() > 0 && n == m.holes.at(0) {
		m.holes.head++
	}
	for ; m.highest <= n; m.highest++ {
		if m.highest < n {
			m.holes.push(m.highest)
		}
	}
	ack := Ack{Cumulative: seg(m.highest), Window: wide, SACK: m.blocks[:0]}
	for i, end := m.holes.len()-1, m.highest; i >= 0 && len(ack.SACK) < len(m.blocks); i-- {
		ack.Cumulative = seg(m.holes.at(0))
		if hole := m.holes.at(i); hole+1 < end {
			ack.SACK = append(ack.SACK, segs(hole+1, end))
		}
		end = m.holes.at(i)
	}
	m.now = m.now.Add(m.gap)
	m.OnAck(m.now, &ack)
	m.send()
}

// BenchmarkAck measures one ACK and the transmissions that it allows.
func BenchmarkAck(b *testing.B) {
	for _, window := range []int{1000, 10_000, 100_000} {
		b.Run(fmt.Sprintf("window=%d", window), func(b *testing.B) {
			m := newTreadmill(b, window)
			b.ReportAllocs()
			for b.Loop() {
				m.step()
			}
			m.checkPace(b, window)
		})
	}
}

// checkPace makes sure that what was measured is a full window with 1% loss.
func (m *treadmill) checkPace(t testing.TB, window int) {
	c := m.counters
	if loss := float64(c.Retransmissions) / float64(c.Bursts); loss < 0.007 || loss > 0.013 || c.Timeouts > 0 || m.wire.len() < window*9/10 {
		t.Fatalf("%d segments in flight, after %+v", m.wire.len(), c)
	}
}

func TestAcksAllocateNothing(t *testing.T) {
	const window = 10_000
	m := newTreadmill(t, window)
	allocations := testing.AllocsPerRun(1, func() {
		for range 5 * window {
			m.step()
		}
	})
	equal(t, "allocations in five round trips", allocations, 0)
	m.checkPace(t, window)
}
