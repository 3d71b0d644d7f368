package sim

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

func (r *receiver) answer(s segment) ack {
	var a ack
	r.receive(s)
	r.acknowledge(&a)
	return a
}

func TestReceiverReportsNewestBlocksFirst(t *testing.T) {
	var r receiver
	for _, step := range []struct {
		got    span
		next   cc.Bytes
		blocks []span
	}{
		{span{0, 10}, 10, nil},
		{span{20, 30}, 10, []span{{20, 30}}},
		{span{40, 50}, 10, []span{{40, 50}, {20, 30}}},
		{span{60, 70}, 10, []span{{60, 70}, {40, 50}, {20, 30}}},
		{span{80, 90}, 10, []span{{80, 90}, {60, 70}, {40, 50}}},
		{span{50, 60}, 10, []span{{40, 70}, {80, 90}}},
		{span{50, 60}, 10, []span{{50, 60}, {40, 70}, {80, 90}}},
		{span{0, 10}, 10, []span{{0, 10}, {40, 70}, {80, 90}}},
		{span{10, 20}, 30, []span{{40, 70}, {80, 90}}},
		{span{30, 40}, 70, []span{{80, 90}}},
	} {
		if a := r.answer(segment{span: step.got}); a.next != step.next || !slices.Equal(a.blocks[:a.nBlocks], step.blocks) {
			t.Fatalf("after %v: %d %v, want %d %v", step.got, a.next, a.blocks[:a.nBlocks], step.next, step.blocks)
		}
	}
}

func TestReceiverAgreesWithABitmap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		var r receiver
		var have [200]bool
		var fresh cc.Bytes
		for range 100 {
			start := cc.Bytes(random.IntN(190))
			s := span{start, start + 1 + cc.Bytes(random.IntN(8))}
			for i := s.start; i < s.end; i++ {
				if !have[i] {
					have[i] = true
					fresh++
				}
			}
			a := r.answer(segment{span: s})
			if next := cc.Bytes(slices.Index(have[:], false)); a.next != next || r.fresh != fresh {
				t.Fatalf("next %d and %d fresh, want %d and %d", a.next, r.fresh, next, fresh)
			}
			for _, b := range a.blocks[:a.nBlocks] {
				if slices.Contains(have[b.start:b.end], false) {
					t.Fatalf("block %v has not all arrived", b)
				}
			}
		}
	}
}

func TestReceiverDelaysEveryOtherAck(t *testing.T) {
	r := receiver{ackEvery: 2, segments: quickAcks}
	if r.receive(segment{span: span{0, 10}, sentAt: 5}) || !r.receive(segment{span: span{10, 20}, sentAt: 6}) {
		t.Error("want one acknowledgment for two segments")
	}
	var a ack
	if r.acknowledge(&a); a.echoed != 5 {
		t.Errorf("echoed %d, not the first segment's timestamp", a.echoed)
	}
}

func TestReceiverEchoesAMarkUntilAnswered(t *testing.T) {
	var r receiver
	for i, step := range []struct{ marked, reduced, echo bool }{
		{false, false, false}, {true, false, true}, {false, false, true}, {true, true, true}, {false, true, false},
	} {
		s := segment{span: span{cc.Bytes(i), cc.Bytes(i + 1)}, marked: step.marked, reduced: step.reduced}
		if got := r.answer(s).echo; got != step.echo {
			t.Errorf("segment %d: echo is %v", i, got)
		}
	}
}
