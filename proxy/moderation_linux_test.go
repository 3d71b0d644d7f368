package proxy

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

func TestTurnsFollowTheLoadAndThePatience(t *testing.T) {
	const ms, mbit = time.Millisecond, cc.Rate(1e6 / 8)
	for name, c := range map[string]struct {
		rate           cc.Rate
		patience, mean time.Duration // zero is no pause
	}{
		"small exchanges":        {20 * mbit, ms, 0},
		"bulk":                   {100 * mbit, ms, ms},
		"a short buffer":         {500 * mbit, ms / 4, ms / 4},
		"slow in a short buffer": {100 * mbit, ms / 4, 0},
		"bulk on a long path":    {100 * mbit, 4 * ms, 4 * ms},
		"slow on a long path":    {20 * mbit, 4 * ms, 4 * ms},
		"too slow to gather":     {5 * mbit, 4 * ms, 0},
		"enough gathers sooner":  {cc.RateOf(4*cc.MaxBurst, 2*ms), 4 * ms, 2 * ms},
		"fast on a long path":    {10_000 * mbit, 4 * ms, ms},
	} {
		var m loadMeter
		now := cc.Time(time.Hour)
		m.observe(now, 0)
		m.observe(now.Add(bulkSpan), c.rate.Over(bulkSpan))
		if m.bulk(c.patience) != (c.mean > 0) {
			t.Errorf("%s: taken for bulk: %t", name, m.bulk(c.patience))
		} else if m.bulk(c.patience) {
			least, most := time.Hour, time.Duration(0)
			for range 1000 {
				turn := m.turn(c.patience)
				least, most = min(least, turn), max(most, turn)
			}
			if least < c.mean*7/10 || least > c.mean*8/10 || most < c.mean*12/10 || most > c.mean*13/10 {
				t.Errorf("%s: turns of %v to %v, want a quarter either side of %v", name, least, most, c.mean)
			}
		}
		if m.observe(now.Add(time.Minute), c.rate.Over(bulkSpan)+100); m.bulk(c.patience) {
			t.Errorf("%s: the first packet after a lull waits", name)
		}
	}
}
