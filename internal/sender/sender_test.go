package sender

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestNewRefusesBadConfig(t *testing.T) {
	for _, config := range []Config{{Congestion: cc.Settings{Algorithm: "reno"}}, wanConfig("unheard-of")} {
		if s, err := New(epoch, config); s != nil || err == nil {
			t.Errorf("New(%+v) = %v, %v", config, s, err)
		}
	}
}

func TestControllerHearsOfPauses(t *testing.T) {
	f := newScript(t, 10)
	f.send(1)
	f.wait(roundTrip)
	f.send(1)
	equal(t, "idle time with data outstanding", f.cc.sends[1].Idle, 0)
	f.wait(roundTrip)
	f.ack(2)
	f.wait(time.Minute)
	f.Supply(f.now, mss, true)
	equal(t, "idle time", f.cc.sends[2].Idle, time.Minute+roundTrip)
	f.flush()
	f.send(1)
	equal(t, "pauses, of which a backlog has none", len(f.cc.sends), 3)
}

func (f *script) switchTo(algorithm string) {
	f.t.Helper()
	if err := f.SetCongestion(f.now, cc.Settings{Algorithm: algorithm}); err != nil {
		f.t.Fatal(err)
	}
}

func TestNewAlgorithmKeepsWindow(t *testing.T) {
	f := newScript(t, 40)
	f.send(40)
	f.wait(roundTrip)
	f.ack(2)
	if f.SetCongestion(f.now, cc.Settings{Algorithm: "unheard-of"}) == nil || f.controller != f.cc {
		t.Fatal("an unknown algorithm displaced the old one")
	}
	f.switchTo("stcp")
	equal(t, "window", f.window(), 40*mss)
}

func TestNewAlgorithmSeesNothingOfEpisode(t *testing.T) {
	f := newScript(t, 40)
	f.send(40)
	f.wait(roundTrip)
	f.want(f.ack(0, segs(1, 4)), segs(0, 1))
	f.switchTo("reno")
	equal(t, "window", f.window(), 20*mss)
	successor := &halver{state: f.controller.State()}
	f.controller = successor

	f.ack(0, segs(1, 40))
	f.wait(roundTrip)
	f.ack(40)
	f.ack(40, segs(0, 1))
	f.wantEpisodes(1, 0, 0)
	equal(t, "Recovering", successor.acks[0].Recovering, false)
	equal(t, "episodes heard of", len(successor.congestion)+len(successor.recovered), 0)
}

func TestNewAlgorithmCarriesOnInSamePhase(t *testing.T) {
	f := newScript(t, 10, withoutSACK)
	switchIn := func(phase string) {
		t.Helper()
		before := f.controller.State()
		f.switchTo("reno")
		equal(t, "phase", f.controller.State().Phase, phase)
		if before.Threshold > 0 {
			equal(t, "threshold", f.controller.State().Threshold, before.Threshold)
		}
	}
	f.switchTo("reno")
	f.send(100)
	f.wait(roundTrip)
	f.ack(10)
	switchIn("slow-start")
	f.wait(roundTrip)
	f.repeat(10, dupThresh)
	switchIn("avoidance")
	f.wait(2 * rto)
	equal(t, "timeouts", f.counters.Timeouts, 1)
	switchIn("slow-start")
}
