package cc

import (
	"math"
	"testing"
	"time"
)

func TestAutoFitsItsBurstsToABufferThatHasOverflowed(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		queues           []time.Duration
		overflows, young bool
		stalls           time.Duration
		afterwards       time.Duration
		lasting          time.Duration
		want             float64
	}{
		"no overflow":         {queues: []time.Duration{4 * ms, 4 * ms}, want: 1},
		"short":               {queues: []time.Duration{4 * ms, 4 * ms}, overflows: true, want: 0.4},
		"very short":          {queues: []time.Duration{ms, ms}, overflows: true, want: 0.25},
		"a policer":           {queues: []time.Duration{ms / 5, ms / 5}, overflows: true, want: 1},
		"no queue since":      {queues: []time.Duration{ms, ms}, overflows: true, afterwards: 6 * time.Second, want: 1},
		"a young flow":        {queues: []time.Duration{ms, ms}, overflows: true, young: true, want: 1},
		"deep":                {queues: []time.Duration{30 * ms, 30 * ms, 0}, overflows: true, want: 1},
		"one look is spoiled": {queues: []time.Duration{4 * ms, 30 * ms, 4 * ms}, overflows: true, want: 0.4},
		"the host stalls":     {queues: []time.Duration{4 * ms, 4 * ms}, overflows: true, stalls: 20 * ms, afterwards: 9 * time.Second, lasting: ms, want: 1},
		"it has calmed down":  {queues: []time.Duration{4 * ms, 4 * ms}, overflows: true, stalls: 20 * ms, afterwards: 11 * time.Second, lasting: ms, want: 0.415},
		"a minute later":      {queues: []time.Duration{4 * ms, 4 * ms}, overflows: true, afterwards: time.Minute, lasting: ms, want: 0.49},
		"eight minutes later": {queues: []time.Duration{2500 * time.Microsecond, 2500 * time.Microsecond}, overflows: true, afterwards: 8 * time.Minute, lasting: ms, want: 1},
	} {
		a := newAuto(Start{Flow: Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}, SACK: true})
		if !c.young {
			a.buffer.gauge(0, 0, autoYouth)
		}
		for _, queue := range c.queues {
			a.buffer.gauge(queue, c.stalls, autoShortestLook)
		}
		if c.overflows {
			a.buffer.noteOverflow()
		}
		for range c.afterwards / autoShortestLook {
			a.buffer.gauge(c.lasting, 0, autoShortestLook)
		}
		if math.Abs(a.State().BurstScale-c.want) > 0.01 {
			t.Errorf("%s: the scale is %.3f, want %v", name, a.State().BurstScale, c.want)
		}
	}
}

func TestAutoKeepsABusyHostsBurstsOnANewRoute(t *testing.T) {
	a := newAuto(Start{Flow: Flow{MSS: testMSS, SmoothedRTT: testRTT, MinRTT: testRTT}, SACK: true})
	a.buffer.gauge(0, 2*autoMostStalls, autoYouth)
	a.followRoute(0, 2*testRTT, a.bw())
	for range 2 {
		a.buffer.gauge(time.Millisecond, 0, autoShortestLook)
	}
	if a.buffer.noteOverflow(); a.State().BurstScale != 1 {
		t.Errorf("the scale is %.3f", a.State().BurstScale)
	}
}
