package sender

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

// checkBoard checks the orders and totals of b against its runs, and returns them.
func checkBoard(t testing.TB, b *scoreboard) []*run {
	runs := checkIndex(t, &b.index)
	var inFlight, lost, resent cc.Bytes
	for _, r := range runs {
		if r.retransmitted {
			resent += r.Len()
		}
		if !r.lost {
			inFlight += r.Len()
			continue
		}
		lost += r.Len()
		if b.lost[r.lostIndex] != r || b.lost[(r.lostIndex-1)/2].Start > r.Start {
			t.Fatalf("run %v is out of place in the heap", r.Range)
		}
	}
	if inFlight != b.inFlight || lost != b.lostBytes || resent != b.resentBytes {
		t.Fatalf("totals are %d in flight, %d lost, %d resent; the runs have %d, %d, %d",
			b.inFlight, b.lostBytes, b.resentBytes, inFlight, lost, resent)
	}
	var older *run
	count := len(b.lost)
	for r := b.oldest; r != nil; older, r = r, r.newer {
		if count++; r.lost || r.older != older || older != nil && !older.sentBefore(r.serial, r.End) {
			t.Fatalf("run %v is out of place in time", r.Range)
		}
	}
	if b.newest != older || count != len(runs) {
		t.Fatalf("%d of %d runs are in flight or lost", count, len(runs))
	}
	return runs
}

// byteBoard is the scoreboard's slow twin, with an entry for every byte.
type byteBoard [400]byteState

// byteState has a serial of zero if the byte is not on the board.
type byteState struct {
	serial              uint64
	lost, retransmitted bool
}

func (b *byteBoard) fill(rng Range, state byteState) {
	for i := rng.Start; i < rng.End; i++ {
		b[i] = state
	}
}

func (b *byteBoard) firstLost(limit cc.Bytes) (rng Range) {
	for i, state := range b {
		if state.lost && rng.Len() == 0 {
			rng = Range{Seq(i), Seq(i + 1)}
		} else if state.lost && rng.End == Seq(i) && rng.Len() < limit {
			rng.End++
		}
	}
	return rng
}

func stateOf(r *run) byteState { return byteState{r.serial, r.lost, r.retransmitted} }

// changeBoth makes one random change to a board and its twin.
func changeBoth(t *testing.T, random *rand.Rand, b *scoreboard, twin *byteBoard, serial uint64) {
	start := random.IntN(len(twin))
	rng := Range{Seq(start), Seq(min(start+1+random.IntN(30), len(twin)))}
	r := b.index.find(rng.Start)
	switch choice := random.IntN(20); {
	case choice < 7:
		resent := random.IntN(2) == 0
		b.send(rng, stamp{serial: serial, retransmitted: resent})
		twin.fill(rng, byteState{serial: serial, retransmitted: resent})
	case choice < 12:
		var visited, want byteBoard
		b.remove(rng, func(piece Range, from *run) { visited.fill(piece, stateOf(from)) })
		copy(want[rng.Start:rng.End], twin[rng.Start:])
		if visited != want {
			t.Fatalf("removing %v showed the wrong pieces", rng)
		}
		twin.fill(rng, byteState{})
	case choice < 16 && r != nil && !r.lost:
		twin.fill(r.Range, byteState{twin[r.Start].serial, true, twin[r.Start].retransmitted})
		b.markLost(r)
	case choice < 18 && r != nil && r.Start < rng.Start:
		b.split(r, rng.Start)
	case choice == 18:
		b.unmarkLost()
		for i := range twin {
			twin[i].lost = false
		}
	case choice == 19:
		b.shed()
	}
}

func TestScoreboardMatchesByteBoard(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		var b scoreboard
		var twin byteBoard
		for step := range uint64(1000) {
			changeBoth(t, random, &b, &twin, step+1)
			var got byteBoard
			for _, r := range checkBoard(t, &b) {
				got.fill(r.Range, stateOf(r))
			}
			if got != twin {
				t.Fatalf("seed %d: the boards differ after step %d", seed, step)
			}
			limit := cc.Bytes(1 + random.IntN(60))
			if rng, ok := b.firstLost(limit); rng != twin.firstLost(limit) || ok != (rng.Len() > 0) {
				t.Fatalf("seed %d: firstLost(%d) = %v, want %v", seed, limit, rng, twin.firstLost(limit))
			}
		}
	}
}

func TestIdleFlowKeepsLittleMemory(t *testing.T) {
	f := newScript(t, 100)
	for range 100 {
		f.send(1)
	}
	f.wait(roundTrip)
	f.ack(100)
	equal(t, "spare runs", f.board.spares, idleSpares)
}

func TestRunSize(t *testing.T) {
	if size := reflect.TypeFor[run]().Size() + reflect.TypeFor[*run]().Size(); size > runSize || size < runSize/4*3 {
		t.Errorf("a run takes %d bytes, and is charged %d", size, runSize)
	}
}
