package sender

import (
	"math"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	jumpRTT  = 100 * time.Millisecond
	jumpRate = cc.Rate(40e6) // 4000 segments a round trip
)

// jumper is a sender that has jumped after its first flight, and sent all that it may.
type jumper struct {
	*Sender
	now cc.Time
	// sentAt has when each 1000-byte segment left.
	sentAt []cc.Time
}

func newJumper(t *testing.T, ceiling cc.Rate) *jumper {
	s, err := New(1, Config{MSS: 1000, PeerWindow: 1 << 30, RTT: jumpRTT, SACK: true, Congestion: cc.Settings{Algorithm: "reno"}})
	if err != nil {
		t.Fatal(err)
	}
	j := &jumper{Sender: s, now: 1}
	s.Supply(j.now, 1<<30, true)
	j.sendUntil(j.now.Add(jumpRTT))
	j.acknowledge(10, 0)
	s.Jump(j.now, jumpRate, jumpRTT, ceiling)
	j.sendUntil(j.now.Add(jumpRTT * 9 / 10))
	return j
}

func (j *jumper) sendUntil(end cc.Time) {
	for ; j.now < end; j.now = j.now.Add(100 * time.Microsecond) {
		for t, ok := j.Next(j.now); ok; t, ok = j.Next(j.now) {
			for range t.Len() / 1000 {
				j.sentAt = append(j.sentAt, j.now)
			}
		}
	}
}

// acknowledge reports so many segments, as late as a queue of the given delay makes the last.
func (j *jumper) acknowledge(segments int, queue time.Duration) {
	j.now = max(j.now, j.sentAt[segments-1].Add(jumpRTT+queue))
	j.OnAck(j.now, &Ack{Cumulative: Seq(segments * 1000), Window: 1 << 30})
}

func (j *jumper) want(t *testing.T, phase string, window cc.Bytes, refuted bool) {
	t.Helper()
	_, gotRefuted := j.JumpOutcome()
	if s := j.Stats(j.now); s.Phase != phase || s.Window != window || gotRefuted != refuted {
		t.Errorf("%s with a window of %d, refuted %t; want %s, %d, %t", s.Phase, s.Window, gotRefuted, phase, window, refuted)
	}
}

var noCeiling = cc.Rate(math.Inf(1))

func TestJumpIsPacedAndGrowsAsItArrives(t *testing.T) {
	j := newJumper(t, noCeiling)
	j.want(t, "resume", 1_000_000, false)
	if took := j.sentAt[len(j.sentAt)-1].Sub(j.sentAt[10]); len(j.sentAt) != 1010 || took < 45*time.Millisecond || took > 55*time.Millisecond {
		t.Errorf("%d segments, the jump's in %v", len(j.sentAt), took)
	}
	j.acknowledge(510, 0)
	j.want(t, "resume", 2_500_000, false)
	j.acknowledge(1010, 0)
	j.want(t, "resume", 4_000_000, false)
}

func TestSettledJumpEndsOutOfSlowStart(t *testing.T) {
	for _, settles := range []bool{false, true} {
		j := newJumper(t, noCeiling)
		if settles {
			j.SettleAfterJump()
		}
		for acknowledged, jumping := 20, true; jumping; acknowledged += 10 {
			j.sendUntil(j.sentAt[acknowledged-1].Add(jumpRTT))
			j.acknowledge(acknowledged, 0)
			jumping, _ = j.JumpOutcome()
		}
		j.EndJump(j.now)
		if s := j.Stats(j.now); (s.Threshold == 4_000_000 && s.Window == s.Threshold) != settles {
			t.Errorf("settles %t: %+v", settles, s.State)
		}
	}
}

func TestJumpHeedsItsCeiling(t *testing.T) {
	newJumper(t, jumpRate/4).want(t, "resume", 250_000, false)
}

func TestJumpEndsAtAQueue(t *testing.T) {
	j := newJumper(t, noCeiling)
	for i := range jumpSamples {
		j.acknowledge(30+20*i, 20*time.Millisecond)
	}
	j.want(t, "retreat", 100_000, true) // Reno's own
}

func TestJumpRetreatsAtALoss(t *testing.T) {
	j := newJumper(t, noCeiling)
	j.acknowledge(110, 0)
	j.OnAck(j.now, &Ack{Cumulative: 110_000, Window: 1 << 30, SACK: []Range{{111_000, 121_000}}})
	if s := j.Stats(j.now); s.Phase != "retreat" || s.Window > 55_000 {
		t.Errorf("%s with a window of %d, when 110 segments of the jump have arrived", s.Phase, s.Window)
	}
	j.now = j.now.Add(jumpRTT / 2)
	j.OnAck(j.now, &Ack{Cumulative: 110_000, Window: 1 << 30, SACK: []Range{{111_000, 1_010_000}}})
	j.EndJump(j.now)
	if s := j.Stats(j.now); s.Threshold != 999_000 || s.Window != s.Threshold/2 {
		t.Errorf("after the retreat: %+v", s.State)
	}
}

func TestNoJumpAfterCongestion(t *testing.T) {
	j := newJumper(t, noCeiling)
	j.EndJump(j.now)
	j.now = j.now.Add(jumpRTT)
	j.OnAck(j.now, &Ack{Cumulative: 10_000, Window: 1 << 30, SACK: []Range{{11_000, 21_000}}})
	j.Jump(j.now, jumpRate, jumpRTT, noCeiling)
	if jumping, _ := j.JumpOutcome(); jumping {
		t.Error("it jumped")
	}
}

func TestLossAfterAQueueStillHalvesThePipe(t *testing.T) {
	j := newJumper(t, noCeiling)
	for i := range jumpSamples {
		j.acknowledge(30+20*i, 20*time.Millisecond)
	}
	j.OnAck(j.now, &Ack{Cumulative: 90_000, Window: 1 << 30, SACK: []Range{{91_000, 101_000}}})
	if got := j.controller.(*jump).retreatCwnd; got != 45_000 {
		t.Errorf("the window is held to %d, when 90 segments of the jump have arrived", got)
	}
}

func TestJumpKeepsOnlyWhatWasUsed(t *testing.T) {
	j := newJumper(t, noCeiling)
	f := j.flow(j.now)
	j.controller.OnAck(cc.Ack{Flow: f, Acked: 50_000, MaxInFlight: 50_000, Sample: cc.RateSample{PriorDelivered: f.Delivered}})
	j.want(t, "resume", 200_000, false)
	j.controller.OnSend(cc.Send{Flow: f, Idle: 3 * jumpRTT})
	if jumping, _ := j.JumpOutcome(); jumping {
		t.Error("it outlasts a pause")
	}
}
