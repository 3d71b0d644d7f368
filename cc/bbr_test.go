package cc

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

const (
	bbrTestBDP  Bytes = 1000 * testMSS
	bbrTestRate       = Rate(bbrTestBDP) * Rate(time.Second/testRTT)
)

// bbrRound scripts one round trip. The zero value is a full path with no queue.
type bbrRound struct {
	rate       Rate
	queue      time.Duration
	flight     Bytes
	loss       float64
	appLimited bool
}

type bbrFlow struct {
	*bbr
	t    *testing.T
	flow Flow
}

func startBBR(t *testing.T, tolerance float64, sack bool) *bbrFlow {
	flow := Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}
	return &bbrFlow{bbr: newBBR(tolerance, Start{Flow: flow, SACK: sack, Seed: 1}), t: t, flow: flow}
}

// cruising returns a flow that has found the test's path and met no loss.
func cruising(t *testing.T, tolerance float64) *bbrFlow {
	f := startBBR(t, tolerance, true)
	f.until("cruise", bbrRound{})
	return f
}

func (f *bbrFlow) play(r bbrRound) {
	const acks = 10
	if r.rate == 0 {
		r.rate = bbrTestRate
	}
	rtt, prior, lostBefore := testRTT+r.queue, f.flow.Delivered, f.flow.Lost
	volume := r.rate.Over(rtt)
	if r.flight == 0 {
		r.flight = volume
	}
	f.flow.SmoothedRTT, f.flow.InFlight = rtt, r.flight
	limited := r.flight >= f.cwnd
	for i := range acks {
		f.flow.Now = f.flow.Now.Add(rtt / acks)
		f.flow.Delivered += volume / acks
		if size := scale(volume, r.loss) / (acks - 1); size > 0 && i > 0 {
			f.flow.Lost += size
			f.OnLoss(Loss{
				Flow: f.flow, Size: size, InFlightAtSend: r.flight, LostSinceSend: f.flow.Lost - lostBefore,
				PriorDelivered: prior, AppLimited: r.appLimited,
			})
		}
		f.OnAck(Ack{Flow: f.flow, Acked: volume / acks, RTT: rtt, WindowLimited: limited, Sample: RateSample{
			Rate: r.rate, Interval: rtt, Delivered: volume, Lost: scale(volume, r.loss),
			PriorDelivered: prior, InFlight: r.flight, AppLimited: r.appLimited,
		}})
	}
}

func (f *bbrFlow) repeat(n int, r bbrRound) {
	for range n {
		f.play(r)
	}
}

// until plays r until the flow is in phase, and returns how many rounds that took.
func (f *bbrFlow) until(phase string, r bbrRound) (rounds int) {
	f.t.Helper()
	for ; f.State().Phase != phase; rounds++ {
		if rounds > 200 {
			f.t.Fatalf("never reached %s; now in %s", phase, f.State().Phase)
		}
		f.play(r)
	}
	return rounds
}

func (f *bbrFlow) want(phase string, gain float64, rate Rate) {
	f.t.Helper()
	if got := f.State().Phase; got != phase {
		f.t.Fatalf("phase = %s, want %s", got, phase)
	}
	wantNear(f.t, "pacing rate in "+phase, float64(f.State().PacingRate), gain*0.99*float64(rate), 1e-4)
}

func (f *bbrFlow) wantWindow(bdps float64) {
	f.t.Helper()
	wantNear(f.t, "window in BDPs", float64(f.State().Window)/float64(bbrTestBDP), bdps, 0.01)
}

// overflowing is a round in which a queue of a quarter of the BDP drops a tenth.
var overflowing = bbrRound{queue: testRTT / 4, loss: 0.1}

func TestBBRSendsTheInitialWindowAtOnce(t *testing.T) {
	if s := startBBR(t, 0, true).State(); s.Window != 10*testMSS || s.PacingRate != 0 {
		t.Errorf("state = %+v, want 10 segments, unpaced", s)
	}
}

func TestBBRStartupEndsAfterThreeFlatRounds(t *testing.T) {
	f := startBBR(t, 0, true)
	for rate := bbrTestRate / 64; rate <= bbrTestRate; rate *= 2 {
		f.play(bbrRound{rate: rate})
		f.want("startup", 2.77, rate)
	}
	queued := bbrRound{queue: testRTT}
	f.repeat(2, queued)
	f.want("startup", 2.77, bbrTestRate)
	f.play(queued)
	f.want("drain", 0.5, bbrTestRate)
	f.play(bbrRound{})
	f.want("cruise", 1, bbrTestRate)
}

func TestBBRDrainGivesUpOnAQueueThatStays(t *testing.T) {
	f, queued := startBBR(t, 0, true), bbrRound{queue: testRTT}
	f.until("drain", queued)
	if rounds := f.until("probe-down", queued); rounds != 4 {
		t.Errorf("drained for %d rounds, want 4", rounds)
	}
}

func TestBBRStartupOutlastsAnIdleApplication(t *testing.T) {
	f := startBBR(t, 0, true)
	f.repeat(50, bbrRound{rate: bbrTestRate / 1000, appLimited: true})
	f.want("startup", 2.77/0.99, RateOf(10*testMSS, testRTT))
}

func TestBBRStartupHoldsThenEndsOnHeavyLoss(t *testing.T) {
	f := startBBR(t, 0.02, true)
	f.play(bbrRound{rate: bbrTestRate / 2})
	f.play(overflowing)
	f.want("startup", 1, bbrTestRate)
	f.play(overflowing)
	f.want("drain", 0.5, bbrTestRate)
	f.until("cruise", bbrRound{})
	f.repeat(2, bbrRound{})
	f.wantWindow(0.85*1.25 + 0.125) // and one ACK of the queued round
}

func TestBBRStartupEndsOnHeavyLossFromASmallWindow(t *testing.T) {
	f := startBBR(t, 0.02, true)
	for range 8 { // one loss a round, and no sample that could show a full path
		f.flow.Lost += bbrTestBDP
		f.OnLoss(Loss{Flow: f.flow, Size: bbrTestBDP, InFlightAtSend: 2 * bbrTestBDP, LostSinceSend: bbrTestBDP})
		f.play(bbrRound{appLimited: true})
	}
	if !f.fullBWReached {
		t.Error("still in startup")
	}
}

func TestBBRWithoutSACKAnyLossEndsStartup(t *testing.T) {
	for sack, want := range map[bool]bool{true: false, false: true} {
		f := startBBR(t, 0.02, sack)
		f.play(bbrRound{rate: bbrTestRate / 2, loss: 0.002})
		f.play(bbrRound{})
		if f.fullBWReached != want {
			t.Errorf("with SACK %v, startup ended = %v", sack, f.fullBWReached)
		}
	}
}

func TestBBRCycle(t *testing.T) {
	f := cruising(t, 0)
	if rounds := f.until("refill", bbrRound{}); rounds < 20 || rounds > 31 {
		t.Errorf("cruised for %d rounds, want 2 to 3 s", rounds)
	}
	f.play(bbrRound{})
	f.want("probe-up", 1.25, bbrTestRate)
	if rounds := f.until("probe-down", bbrRound{queue: testRTT / 4}); rounds != 3 {
		t.Errorf("probed for %d rounds, want 3", rounds)
	}
	f.want("probe-down", 0.9, bbrTestRate)
	f.play(bbrRound{})
	f.want("cruise", 1, bbrTestRate)
}

func TestBBRForgetsARateAfterTwoCycles(t *testing.T) {
	f, slower := cruising(t, 0), bbrRound{rate: bbrTestRate / 2}
	for _, want := range []Rate{bbrTestRate, bbrTestRate / 2} {
		f.until("probe-up", slower)
		f.want("probe-up", 1.25, want)
		f.until("cruise", slower)
		f.play(slower)
	}
}

func TestBBRKeepsARateThatTheApplicationDoesNotUse(t *testing.T) {
	f := cruising(t, 0)
	f.repeat(90, bbrRound{rate: bbrTestRate / 10, appLimited: true})
	f.flow.InFlight = 0
	f.OnSend(Send{Flow: f.flow, Idle: time.Second})
	f.want("probe-up", 1, bbrTestRate)
}

func TestBBRLossToleranceWhileCruising(t *testing.T) {
	const delivered = 0.9 * bbrTestRate
	for _, c := range []struct {
		name      string
		tolerance float64
		round     bbrRound
		want      Rate
	}{
		{"the draft follows any loss", 0, bbrRound{rate: delivered, loss: 0.001}, delivered},
		{"too heavy", 0.02, bbrRound{rate: delivered, loss: 0.03}, delivered},
		{"with a queue", 0.02, bbrRound{rate: delivered, loss: 0.001, queue: testRTT / 10}, delivered},
		{"no loss", 0, bbrRound{rate: delivered}, bbrTestRate},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := cruising(t, c.tolerance)
			f.repeat(4, c.round)
			f.want("cruise", 1, c.want)
			f.until("refill", bbrRound{rate: delivered})
			f.want("refill", 1, bbrTestRate)
		})
	}
}

func TestBBRMakesUpForRandomLoss(t *testing.T) {
	f := cruising(t, 0.02)
	f.repeat(19, bbrRound{rate: 0.9 * bbrTestRate, loss: 0.015})
	wantNear(t, "pacing rate", float64(f.State().PacingRate), 0.99*1.015*float64(bbrTestRate), 0.002)
}

func TestBBRDoesNotBlameItsOwnProbesQueue(t *testing.T) {
	f, lossy := cruising(t, 0.02), bbrRound{rate: 0.9 * bbrTestRate, queue: testRTT / 4, loss: 0.001}
	f.until("probe-up", bbrRound{})
	f.until("probe-down", lossy)
	f.repeat(3, lossy)
	f.play(bbrRound{})
	wantNear(t, "pacing rate", float64(f.State().PacingRate), 0.99*float64(bbrTestRate), 0.002)
}

func TestBBRCutsNoDeeperThanCubicInARound(t *testing.T) {
	f, starved := cruising(t, 0), bbrRound{rate: bbrTestRate / 10}
	f.repeat(2, starved)
	starved.loss = 0.5
	f.repeat(2, starved)
	f.want("cruise", 1, 0.7*bbrTestRate)
}

func TestBBRProbeThatLosesSetsInflightLongterm(t *testing.T) {
	f := cruising(t, 0.02)
	f.until("probe-up", bbrRound{})
	f.play(overflowing)
	f.want("probe-down", 0.9, bbrTestRate)
	f.wantWindow(1.25)

	// The next probe only touches inflightLongterm. As that goes well, a full one follows.
	f.until("probe-up", bbrRound{})
	f.play(bbrRound{queue: testRTT / 4})
	f.want("probe-down", 0.9, bbrTestRate)
	if rounds := f.until("probe-up", bbrRound{}); rounds != 2 {
		t.Fatalf("probed again after %d rounds, want 2", rounds)
	}
	before := f.bounds.inflightLongterm
	for range 6 {
		f.play(bbrRound{rate: 1.25 * bbrTestRate, flight: f.cwnd})
	}
	wantNear(t, "segments added in six rounds", f.flow.segments(f.bounds.inflightLongterm-before), 2+4+8+16+32+64, 0.15)

	// Once a queue shows, inflightLongterm is no longer why the rate is flat.
	for range 3 {
		f.play(bbrRound{rate: 1.25 * bbrTestRate, flight: f.cwnd, queue: testRTT / 10})
	}
	f.want("probe-down", 0.9, 1.25*bbrTestRate)
}

func TestBBRInflightAtLoss(t *testing.T) {
	// 1,000 bytes went before with 10 lost; 10.2 more lost make 2% of 1,010.2.
	if got := inflightAtLoss(&Loss{Size: 100, InFlightAtSend: 1100, LostSinceSend: 110}, 0.02); got != 1010 {
		t.Errorf("flight = %d, want 1010", got)
	}
}

func TestBBRProbeRTT(t *testing.T) {
	f := cruising(t, 0)
	for range 150 {
		if f.play(bbrRound{queue: time.Millisecond}); f.state == bbrProbeRTT {
			t.Fatal("entered ProbeRTT on a path without a queue")
		}
	}
	queuedFrom := f.flow.Now
	f.until("probe-rtt", bbrRound{queue: testRTT})
	if at := f.flow.Now.Sub(queuedFrom); at < 10*time.Second || at > 10*time.Second+2*testRTT {
		t.Errorf("entered ProbeRTT after %v, want 10 s", at)
	}
	f.wantWindow(0.5) // of the BDP at the old RTT, not at the queued one
	f.repeat(5, bbrRound{queue: testRTT})
	f.want("probe-rtt", 1, bbrTestRate) // the flight is still too large
	if rounds := f.until("cruise", bbrRound{rate: bbrTestRate / 2}); rounds != 3 {
		t.Errorf("stayed low for %d rounds, want 200 ms and a little", rounds)
	}
	f.want("cruise", 1, bbrTestRate)
	if f.State().Window < 2*bbrTestBDP || f.path.minRTT != testRTT {
		t.Errorf("window %d and least RTT %v were not restored", f.State().Window, f.path.minRTT)
	}
}

func TestBBRIdlenessServesAsProbeRTT(t *testing.T) {
	f := cruising(t, 0)
	f.flow.Now, f.flow.InFlight = f.flow.Now.Add(time.Minute), 0
	f.OnSend(Send{Flow: f.flow, Idle: time.Minute})
	f.play(bbrRound{queue: testRTT}) // the route has changed meanwhile
	f.want("refill", 1, bbrTestRate)
	if f.path.minRTT != 2*testRTT {
		t.Errorf("least RTT = %v", f.path.minRTT)
	}
}

func TestBBRWindowCoversBunchedACKs(t *testing.T) {
	f := cruising(t, 0)
	f.repeat(3, bbrRound{})
	f.wantWindow(2.1) // each of the script's ACKs covers a tenth of the BDP
}

func TestBBRTimeout(t *testing.T) {
	f := cruising(t, 0)
	f.repeat(3, bbrRound{})
	f.flow.InFlight = 0
	for _, repeated := range []bool{false, true} {
		if got := f.OnCongestion(Congestion{Flow: f.flow, Cause: CauseTimeout, Repeated: repeated}); got != ReduceDirectly {
			t.Errorf("reduction = %v", got)
		}
		if got := f.State().Window; got != testMSS {
			t.Errorf("window = %d, want one segment", got)
		}
	}
	f.OnRecovered(Recovered{Flow: f.flow, Cause: CauseTimeout})
	f.wantWindow(2.1)
}

func TestBBRUndo(t *testing.T) {
	t.Run("startup", func(t *testing.T) {
		f := startBBR(t, 0, true)
		f.until("drain", overflowing)
		f.OnUndo(f.flow)
		f.play(bbrRound{})
		f.want("startup", 2.77, bbrTestRate)
	})
	t.Run("probe", func(t *testing.T) {
		f := cruising(t, 0)
		f.until("probe-up", bbrRound{})
		f.play(overflowing)
		f.OnCongestion(Congestion{Flow: f.flow})
		f.OnRecovered(Recovered{Flow: f.flow})
		f.OnUndo(f.flow)
		f.repeat(2, bbrRound{})
		f.want("probe-up", 1.25, bbrTestRate)
		f.wantWindow(2.25 + 0.125) // and one ACK of the queued round
	})
	t.Run("steady reordering does not prolong startup", func(t *testing.T) {
		f := startBBR(t, 0, true)
		for range 4 {
			f.play(bbrRound{loss: 0.001})
			f.OnUndo(f.flow)
		}
		f.want("cruise", 1, bbrTestRate)
	})
}

func TestBBRNeverToleratesAMark(t *testing.T) {
	for name, mark := range map[string]func(*bbrFlow){
		"alone":       func(f *bbrFlow) { f.OnCongestion(Congestion{Flow: f.flow, Cause: CauseECN}) },
		"amid repair": func(f *bbrFlow) { f.OnRecovered(Recovered{Flow: f.flow, Cause: CauseLoss, Marked: testMSS}) },
	} {
		t.Run(name, func(t *testing.T) {
			f, slower := cruising(t, 0.2), bbrRound{rate: 0.9 * bbrTestRate}
			f.repeat(2, slower)
			mark(f)
			f.play(slower)
			f.want("cruise", 1, slower.rate)

			f.until("probe-up", bbrRound{})
			mark(f)
			f.want("probe-down", 1.25, bbrTestRate) // the rate follows with the next ACK
		})
	}
}

func TestBBRTakesOverARunningFlow(t *testing.T) {
	flow := Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT, InFlight: bbrTestBDP, Delivered: 1 << 40}
	f := &bbrFlow{bbr: newBBR(0, Start{Flow: flow, Window: 2 * bbrTestBDP, SACK: true}), t: t, flow: flow}
	f.want("refill", 1, bbrTestRate)
	f.wantWindow(2)
	f.play(bbrRound{})
	f.want("probe-up", 1.25, bbrTestRate)
}

// No order of events may stall a flow or yield a rate that is not a number.
func TestBBRStaysSaneOnAWildPath(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		f := startBBR(t, 0.02, seed%4 != 0)
		for range 500 {
			switch random.IntN(12) {
			case 0:
				f.OnCongestion(Congestion{Flow: f.flow, Cause: Cause(random.IntN(3))})
			case 1:
				f.OnRecovered(Recovered{Flow: f.flow, Marked: Bytes(random.IntN(2))})
			case 2:
				f.OnUndo(f.flow)
			case 3:
				f.flow.Now, f.flow.InFlight = f.flow.Now.Add(time.Duration(random.Int64N(int64(time.Minute)))), 0
				f.OnSend(Send{Flow: f.flow})
			default:
				f.play(bbrRound{
					rate: Rate(math.Pow(10, 3+8*random.Float64())), queue: time.Duration(random.Int64N(int64(time.Second))),
					loss: max(0, 2*random.Float64()-1), appLimited: random.IntN(4) == 0,
				})
			}
			s := f.State()
			if s.Window < testMSS || s.Window > 1<<40 || !(s.PacingRate >= 0 && s.PacingRate < 1e12) {
				t.Fatalf("seed %d: state = %+v", seed, s)
			}
		}
	}
}

func TestBBRDoesNotAllocate(t *testing.T) {
	f := cruising(t, 0.02)
	if n := testing.AllocsPerRun(200, func() { f.play(overflowing) }); n != 0 {
		t.Errorf("%v allocations a round", n)
	}
}

func TestBBRStartsUpFromAFlightThatItJoins(t *testing.T) {
	flow := Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT, InFlight: 40 * testMSS}
	c, err := New(Settings{Algorithm: "bbr"}, Start{Flow: flow, Window: flow.InFlight, Threshold: maxWindow, SACK: true})
	if err != nil {
		t.Fatal(err)
	}
	if s := c.State(); s.Phase != "startup" || s.Window != flow.InFlight {
		t.Errorf("it begins with %+v", s)
	}
}
