package sender

import (
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestReductionIsSpreadOverRoundTrip(t *testing.T) {
	f := inFlight(t, 40)
	f.send(100)
	sent := payload(f.ack(0, segs(1, 4)))
	for n := 5; n <= 40; n++ {
		sent += payload(f.ack(0, segs(1, n)))
		within(t, "sent", sent, cc.Bytes(n-4)*mss/2, cc.Bytes(n+1)*mss/2)
	}
	equal(t, "in flight", f.inFlight(), 20*mss)

	f.wait(roundTrip)
	f.want(f.ack(40), segs(59, 60))
	recovered := f.cc.recovered[0]
	equal(t, "retransmitted", recovered.Retransmitted, mss)
	equal(t, "declared lost", recovered.DeclaredLost, mss)
}

func TestHeavyLossConservesPacketsThenSlowStarts(t *testing.T) {
	f := inFlight(t, 40)
	f.want(f.ack(0, segs(30, 33)), segs(0, 3))
	f.want(f.ack(0, segs(30, 34)), segs(3, 4))
	f.want(f.ack(0, segs(30, 40)), segs(4, 10))
	f.wait(roundTrip)
	f.want(f.ack(1), segs(10, 12))

	// A batch of ACKs earns what they would one by one.
	f.OnAck(f.now, &Ack{Cumulative: seg(2), Window: wide})
	f.OnAck(f.now, &Ack{Cumulative: seg(2), Window: wide})
	f.want(f.ack(3), segs(12, 16))
}

func TestDirectReductionStillRetransmitsAtOnce(t *testing.T) {
	f := inFlight(t, 40)
	f.cc.reduction = cc.ReduceDirectly
	f.want(f.ack(0, segs(2, 5)), segs(0, 1))
	f.want(f.ack(0, segs(2, 21)))
	f.want(f.ack(0, segs(2, 22)), segs(1, 2))
}

func TestOneReductionPerWindow(t *testing.T) {
	f := inFlight(t, 20)
	f.ack(0, segs(1, 10))
	f.ack(0, segs(11, 20), segs(1, 10))
	f.want(f.send(5), segs(20, 25))
	f.wantEpisodes(1, 0, 0)

	// A loss of data sent since then belongs to the next window.
	f.wait(roundTrip)
	f.want(f.ack(10, segs(21, 25), segs(11, 20)), segs(10, 11), segs(20, 21))
	f.wait(roundTrip)
	f.ack(20, segs(21, 25))
	f.wantEpisodes(2, 0, 0)
}

func (f *script) mark(n int, blocks ...Range) []Transmission {
	f.t.Helper()
	return f.receive(Ack{Cumulative: seg(n), SACK: blocks, Marked: true})
}

func TestMarksReduceOncePerWindow(t *testing.T) {
	for _, sack := range []bool{true, false} {
		f := inFlight(t, 20, withECN, func(c *Config) { c.SACK = sack })
		f.send(100)
		var sent []Transmission
		for n := 2; n <= 20; n += 2 {
			sent = append(sent, f.mark(n)...)
		}
		f.wantEpisodes(1, 0, 0)
		equal(t, "cause", f.cc.congestion[0].Cause, cc.CauseECN)
		equal(t, "sent", payload(sent), 10*mss)
		for i, tx := range sent {
			equal(t, "CWR", tx.CWR, i == 0)
			equal(t, "retransmission", tx.Retransmission, false)
		}
		f.wait(roundTrip)
		f.mark(22)
		f.wantEpisodes(2, 0, 0)
	}
}

func TestMarkNeedsAgreement(t *testing.T) {
	f := inFlight(t, 20)
	f.mark(2)
	f.wantEpisodes(0, 0, 0)
}

func TestLossAfterMarkIsRepairedWithoutSecondReduction(t *testing.T) {
	f := inFlight(t, 20, withECN)
	f.mark(2)
	sent := f.mark(2, segs(3, 6))
	f.want(sent, segs(2, 3))
	equal(t, "CWR on a retransmission", sent[0].CWR, false)
	f.wait(roundTrip)
	f.ack(20)
	f.wantEpisodes(1, 0, 0)
	equal(t, "cause", f.cc.recovered[0].Cause, cc.CauseLoss)
}
