package cc

import (
	"testing"
	"time"
)

// overflowingAuto returns a flow that has run at a level 1 Gbit/s for age, and its latest ACK.
func overflowingAuto(age time.Duration) (*auto, *Ack) {
	const rate Rate = 125e6
	ack := &Ack{Flow: Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}}
	a := newAuto(Start{Flow: ack.Flow, SACK: true})
	a.delivery, a.room.level = rate, autoLevelMeter{latest: rate, earlier: rate}
	ack.Now = ack.Now.Add(age)
	return a, ack
}

// CUBIC needs 10 s to fill 5% of this path, so an offer lasts for 15 s.
func TestAutoOffersNoRoomForLongerThanItHasRun(t *testing.T) {
	for age, want := range map[time.Duration]autoRoomState{14 * time.Second: roomWatching, 17 * time.Second: roomLeft} {
		a, ack := overflowingAuto(age)
		if a.offerRoom(&ack.Flow); a.room.state != want {
			t.Errorf("after %v the state is %d, want %d", age, a.room.state, want)
		}
	}
}

func TestAutoEndsAnOfferFromBeforeItsBurstsShrank(t *testing.T) {
	a, ack := overflowingAuto(time.Minute)
	a.offerRoom(&ack.Flow)
	if a.tendRoom(ack, autoShortestLook); a.room.state != roomLeft {
		t.Fatalf("with the same bursts the state is %d", a.room.state)
	}
	for range 2 {
		a.buffer.gauge(time.Millisecond, 0, autoYouth)
	}
	if a.tendRoom(ack, autoShortestLook); a.room.state != roomWatching {
		t.Errorf("with smaller bursts the state is %d", a.room.state)
	}
}
