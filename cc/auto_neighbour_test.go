package cc

import (
	"testing"
	"time"
)

// pressedAuto returns a flow that has been at part of its best rate of 1 Gbit/s for a second,
// with queues all the while. Its last look then had this queue, and a loss.
func pressedAuto(part Rate, queue time.Duration) (*auto, *Ack) {
	const peak Rate = 125e6
	ack := &Ack{Flow: Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}}
	a := newAuto(Start{Flow: ack.Flow, SACK: true})
	a.peak, a.path.maxBWFilter[0], a.pacingRate = peak, peak, peak
	a.delivery, a.ceiling = part*peak, part*peak
	a.look.leastRTT, a.buffer.depth = testRTT+queue, queue
	for range time.Second / autoShortestLook {
		ack.Now = ack.Now.Add(autoShortestLook)
		a.watchNeighbour(ack, autoShortestLook)
	}
	a.queuedAt, ack.Lost = ack.Now, testMSS
	a.watchNeighbour(ack, autoShortestLook)
	return a, ack
}

// timeToRise returns how long the ceiling stays where it is once the queue has gone.
func timeToRise(a *auto, ack *Ack) (took time.Duration) {
	a.look.leastRTT, a.look.lost = testRTT, ack.Lost
	for was := a.ceiling; took < time.Minute; took += autoShortestLook {
		if a.rise(&ack.Sample, autoShortestLook, a.slack(&ack.Flow)); a.ceiling > was {
			break
		}
		ack.Now = ack.Now.Add(autoShortestLook)
		a.watchNeighbour(ack, autoShortestLook)
	}
	return took
}

func TestAutoWaitsForANeighbourToRecover(t *testing.T) {
	for name, c := range map[string]struct {
		part        Rate
		queue, want time.Duration
	}{
		"a shallow buffer overflows":    {0.7, 5 * time.Millisecond, 5 * time.Second},
		"it overflows with nobody else": {0.98, 5 * time.Millisecond, 0},
		"the loss comes with no queue":  {0.7, 0, 0},
		"the queue is deep":             {0.7, testRTT, 0},
	} {
		if got := timeToRise(pressedAuto(c.part, c.queue)); got != c.want {
			t.Errorf("%s: the ceiling rises after %v, want %v", name, got, c.want)
		}
	}
}

// However long no queue has shown, a round adds a sixth of the buffer beside a neighbour.
func TestAutoRisesWithCareBesideANeighbour(t *testing.T) {
	const buffer = 6 * time.Millisecond
	for part, want := range map[Rate]float64{0.7: float64(buffer/6) / float64(testRTT), 0.98: autoMaxChange} {
		a, ack := pressedAuto(part, buffer)
		timeToRise(a, ack)
		a.rising, a.pacingRate = time.Minute, 2*a.peak
		was := a.ceiling
		a.rise(&ack.Sample, testRTT, a.slack(&ack.Flow))
		if got := float64(a.ceiling/was) - 1; got < 0.99*want || got > 1.01*want {
			t.Errorf("at %v of its best rate a round adds %.3f, want %.3f", part, got, want)
		}
	}
}
