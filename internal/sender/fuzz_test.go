package sender

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

// fuzzer reads a flow's whole life from bytes.
type fuzzer struct {
	*Sender
	t     *testing.T
	input []byte
	now   cc.Time
	// claimed is all that ACKs within range have named as received.
	claimed peer
	// credit is what the controller has been told is delivered, in segments.
	credit             float64
	onlyReno, timedOut bool
	// The least and greatest MSS so far.
	smallest, largest cc.Bytes
}

func (z *fuzzer) byte() int {
	if len(z.input) == 0 {
		return 0
	}
	b := z.input[0]
	z.input = z.input[1:]
	return int(b)
}

func choose[T any](z *fuzzer, choices ...T) T { return choices[z.byte()%len(choices)] }

// offset returns one near either end of what is outstanding, or far outside it.
func (z *fuzzer) offset() Seq {
	base := choose(z, z.una, z.una, z.una, z.next, z.next-seg(8))
	return base + Seq(z.byte()%16-2)*choose[Seq](z, 0, 1, mss, mss, mss, 97, 1<<31)
}

func (z *fuzzer) ack() {
	flags := z.byte()
	ack := Ack{
		Cumulative: z.offset(), Window: choose[cc.Bytes](z, wide, wide, wide, 20*mss, 100, 0),
		Echo:   choose(z, 0, epoch, z.now.Add(-roundTrip), z.now.Add(time.Hour)),
		Marked: flags&0x1c == 0x1c, Piggybacked: flags&0xe0 == 0xe0,
	}
	for range flags & 3 {
		start := z.offset()
		ack.SACK = append(ack.SACK, Range{start, choose(z, z.offset(), start+1, start+mss, start+3*mss)})
	}
	if ack.Cumulative > z.next {
		before := *z.Sender
		state := z.controller.State()
		z.OnAck(z.now, &ack)
		if z.una != before.una || z.windowEnd != before.windowEnd || z.timers != before.timers || z.controller.State() != state {
			z.t.Fatalf("%+v, for data never sent, had an effect", ack)
		}
		return
	}
	for _, block := range append(ack.SACK, Range{0, ack.Cumulative}) {
		if block.Len() > 0 && block.End > z.claimed.next && block.End <= z.next {
			z.claimed.hold(block)
		}
	}
	before := z.delivered()
	z.OnAck(z.now, &ack)
	z.credit += float64(z.delivered()-before) / float64(z.MSS())
}

func (z *fuzzer) act() {
	switch z.byte() % 32 {
	case 0, 1, 2:
		z.Supply(z.now, cc.Bytes(z.byte())*choose[cc.Bytes](z, 1, mss), choose(z, false, true))
	case 3, 4, 5, 6:
		z.now = z.now.Add(time.Duration(z.byte()) * choose(z, time.Microsecond, ms, ms, time.Second))
	case 7, 8:
		if at, ok := z.Deadline(); ok {
			z.now = max(z.now, at)
		}
	case 9:
		z.reconfigure()
	default:
		z.ack()
	}
}

func (z *fuzzer) reconfigure() {
	switch z.byte() % 8 {
	case 0:
		z.Close()
	case 1, 2:
		z.SetMSS(choose[cc.Bytes](z, 88, 536, mss, 8948))
	case 3, 4:
		z.SetRateCap(choose(z, nil, NewRateCap(1e3), NewRateCap(1e6)))
	default:
		if err := z.SetCongestion(z.now, cc.Settings{Algorithm: choose(z, cc.Algorithms()...).Name}); err != nil {
			z.t.Fatal(err)
		}
		z.onlyReno = false
	}
}

// check holds the sender's memory and its controller's credit to what was sent and claimed.
func (z *fuzzer) check() {
	checkBooks(z.t, z.Sender)
	z.smallest, z.largest = min(z.smallest, z.MSS()), max(z.largest, z.MSS())
	if most := runAllowance + 8 + 4*int(cc.Bytes(z.next)/z.smallest); z.board.index.count+z.board.spares > most {
		z.t.Fatalf("%d runs and %d spares for %d bytes", z.board.index.count, z.board.spares, z.next)
	}
	claimed := cc.Bytes(z.claimed.next)
	for _, block := range z.claimed.held {
		claimed += block.Len()
	}
	if !z.config.SACK {
		claimed = cc.Bytes(z.next) // duplicates name nothing
	}
	if z.timedOut = z.timedOut || z.timers.timeouts > 0; !z.timedOut && z.delivered() > claimed {
		z.t.Fatalf("%d delivered, but only %d claimed", z.delivered(), claimed)
	}
	if most := (11 + z.credit) * float64(z.largest); z.onlyReno && float64(z.window()) > most {
		z.t.Fatalf("the window is %d after %g segments delivered", z.window(), z.credit)
	}
}

func FuzzSender(f *testing.F) {
	for seed := range byte(200) {
		input := make([]byte, 3000)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(input) // never fails
		f.Add(input)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		z := &fuzzer{t: t, input: input, now: epoch, smallest: mss, largest: mss}
		config := wanConfig(choose(z, cc.Algorithms()...).Name)
		config.SACK, config.ECN, config.Unpaced = choose(z, true, true, false), choose(z, true, false), choose(z, true, false)
		config.RTT = choose(z, roundTrip, 50*time.Microsecond, 0)
		z.onlyReno = config.Congestion.Algorithm == "reno"
		var err error
		if z.Sender, err = New(z.now, config); err != nil {
			t.Fatal(err)
		}
		for len(z.input) > 0 {
			z.act()
			if z.byte()%4 == 0 {
				continue // a batch
			}
			// No byte goes twice in one instant, but for a probe.
			allowed := z.end.Sub(z.una) + z.MSS()
			drain(t, z.Sender, z.now, func(tx Transmission) {
				if allowed -= max(tx.Len(), 1); allowed < 0 {
					t.Fatalf("sends without end: %+v", tx)
				}
			})
			z.check()
		}
	})
}
