package sender

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

var transferSeeds = flag.Uint64("seeds", 12, "random transfers for each algorithm and kind of peer")

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// peerKinds runs a test with and without SACK and timestamps.
func peerKinds(t *testing.T, test func(t *testing.T, sack, timestamps bool)) {
	for _, sack := range []bool{true, false} {
		for _, timestamps := range []bool{true, false} {
			t.Run(fmt.Sprintf("sack=%v,timestamps=%v", sack, timestamps), func(t *testing.T) { test(t, sack, timestamps) })
		}
	}
}

func newHostilePath(t *testing.T, seed uint64, algorithm string, sack bool) *path {
	random := rand.New(rand.NewPCG(seed, 2))
	p := newPath(t, seed, Config{
		MSS: mss, PeerWindow: pick[cc.Bytes](random, 5000, 65535, 1<<20, 1<<20),
		RTT:  pick(random, 50*time.Microsecond, 10*ms, roundTrip, 600*ms),
		SACK: sack, ECN: random.IntN(2) == 0, Unpaced: random.IntN(4) == 0,
		Congestion: cc.Settings{Algorithm: algorithm}, Seed: seed,
	})
	p.peer.dsack, p.peer.ackEvery = random.IntN(4) > 0, pick(random, 1, 2, 2, 45)
	p.rate, p.queue = pick[cc.Rate](random, 1e5, 1e7, 1e9), pick(random, ms, 50*ms, time.Second)
	p.loss, p.ackLoss = pick(random, 0, 0.002, 0.02, 0.08), pick(random, 0, 0.02, 0.1)
	p.reordering, p.duplication = pick(random, 0, 0.01, 0.2), pick(random, 0, 0.02)
	if p.config.ECN {
		p.marking = 0.01
	}
	return p
}

// mishap makes one thing go wrong, and reports whether the peer reneged.
func (p *path) mishap() (reneged bool) {
	span := p.upTo(pick(p.random, 200*ms, 30*time.Second))
	switch p.random.IntN(11) {
	case 0:
		p.outage(span)
	case 1:
		p.dataDownUntil = p.now.Add(span)
	case 2:
		p.acksDownUntil = p.now.Add(span)
	case 3: // a delay spike
		p.free = max(p.free, p.now).Add(span / 10)
	case 4:
		p.pausedUntil = p.now.Add(span)
		p.after(span, p.acknowledge)
	case 5: // out of memory, the peer drops what it holds and shuts its window
		p.pausedUntil, p.peer.windowEnd = p.now.Add(span), p.peer.next
		fallthrough
	case 6:
		p.peer.held, reneged = nil, true
	case 7:
		p.largest = pick[cc.Bytes](p.random, 600, 1200)
	case 8:
		p.SetMSS(pick[cc.Bytes](p.random, 536, 1200, 8948))
	case 9:
		p.SetRateCap(NewRateCap(pick[cc.Rate](p.random, 1e4, 1e6)))
	case 10:
		if err := p.SetCongestion(p.now, cc.Settings{Algorithm: pick(p.random, cc.Algorithms()...).Name}); err != nil {
			p.t.Fatal(err)
		}
	}
	return reneged
}

// runHostile writes in pieces of every size, with mishaps along the way.
func runHostile(t *testing.T, p *path) {
	var total cc.Bytes
	var reneged bool
	for range 8 {
		n := 1 + cc.Bytes(p.random.IntN(pick(p.random, 100, 5*mss, 300*mss)))
		p.Supply(p.now, n, false)
		total += n
		goal := Seq(total - cc.Bytes(p.random.Int64N(int64(n))))
		p.run(time.Hour, func() bool { return p.Sent() >= goal })
		if p.chance(0.5) {
			reneged = p.mishap() || reneged
		} else if p.chance(0.5) {
			p.run(time.Hour, p.Drained)
		}
	}
	p.Close()
	p.run(time.Hour, p.Finished)
	equal(t, "what the peer has", p.peer.next, Seq(total+1))
	equal(t, "runs left", p.board.index.count, 0)
	equal(t, "in flight", p.inFlight(), 0)
	// Data counts again only if a timeout showed that the peer may not have it.
	most := total + 1
	if reneged || !p.config.SACK && p.counters.Timeouts > 0 {
		most += p.counters.Retransmitted + total
	}
	within(t, "delivered", p.delivered(), total+1, most)
}

func TestEveryTransferCompletes(t *testing.T) {
	peerKinds(t, func(t *testing.T, sack, timestamps bool) {
		for i, algorithm := range cc.Algorithms() {
			for n := range *transferSeeds {
				seed := n<<8 | uint64(i)
				t.Run(fmt.Sprintf("%s,seed=%d", algorithm.Name, seed), func(t *testing.T) {
					p := newHostilePath(t, seed, algorithm.Name, sack)
					p.peer.timestamps = timestamps
					runHostile(t, p)
				})
			}
		}
	})
}

func newPeerPath(t *testing.T, sack, timestamps bool) *path {
	config := wanConfig("stcp")
	config.SACK = sack
	p := newPath(t, 1, config)
	p.peer.timestamps = timestamps
	return p
}

func TestFaultlessPathSeesNoRetransmission(t *testing.T) {
	peerKinds(t, func(t *testing.T, sack, timestamps bool) {
		for _, rtt := range []time.Duration{50 * time.Microsecond, roundTrip} {
			config := wanConfig("reno")
			config.SACK, config.RTT, config.Unpaced = sack, rtt, rtt < ms
			p := newPath(t, 1, config)
			p.peer.timestamps, p.rate = timestamps, 1e9
			for _, segments := range []int{1, 2, 2000, 1, 46} {
				p.transfer(segments, 3*time.Second)
			}
			equal(t, "counters", p.counters, Counters{Bursts: p.counters.Bursts})
		}
	})
}

func TestOnlyWhatIsLostIsResent(t *testing.T) {
	for _, loss := range []float64{0.001, 0.01, 0.05} {
		p := newPeerPath(t, true, true)
		p.loss = loss
		p.transfer(5000, 5*time.Minute)
		within(t, "retransmitted", p.counters.Retransmitted, p.dropped, p.dropped+2*mss)
		equal(t, "episodes undone", p.counters.Undone, 0)
	}
}

func TestReorderingIsLearned(t *testing.T) {
	for _, timestamps := range []bool{true, false} {
		var needless int64
		for seed := range uint64(10) {
			p := newPath(t, seed+1, wanConfig("stcp"))
			p.peer.timestamps, p.reordering = timestamps, 0.05
			// A burst after a pause adds a queue to the lateness, so there is more to learn from it.
			p.transfer(5000, 10*time.Second)
			p.transfer(5000, 2*time.Second)
			before := p.counters
			p.transfer(5000, 2*time.Second)
			needless += p.counters.Retransmissions - before.Retransmissions
		}
		within(t, "retransmissions for 2500 late segments", needless, 0, 20)
	}
}
