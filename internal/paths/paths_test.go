package paths

import (
	"math"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
)

const (
	rtt   = 100 * time.Millisecond
	rate  = cc.Rate(100e6)
	epoch = cc.Time(time.Hour)
)

// carry has flows deliver a rate together for a second, and returns when they end.
func carry(m *meter, now cc.Time, r cc.Rate) cc.Time {
	for range 1000 {
		now = now.Add(time.Millisecond)
		m.advance(now, rtt)
		m.recent[0].delivered += r.Over(time.Millisecond)
	}
	return now
}

func wantRate(t *testing.T, what string, got, want cc.Rate) {
	t.Helper()
	if math.Abs(float64(got-want)) > 0.03*float64(rate) {
		t.Errorf("%s: %.3g, want %.3g", what, got, want)
	}
}

func TestWhatANewFlowIsGranted(t *testing.T) {
	for name, c := range map[string]struct {
		pause, rtt time.Duration
		starts     int
		want       cc.Rate
	}{
		"alone":                {2 * rtt, rtt, 1, rate},
		"one of four":          {2 * rtt, rtt, 4, rate / 4},
		"after a long pause":   {lifetime - 2*time.Second, rtt, 1, rate},
		"after too long a one": {lifetime + time.Second, rtt, 1, 0},
		"with half the RTT":    {2 * rtt, rtt / 2, 1, 0},
		"with eleven times it": {2 * rtt, 11 * rtt, 1, 0},
	} {
		var m meter
		now := carry(&m, epoch, rate).Add(c.pause)
		m.advance(now, c.rtt)
		m.recent[0].starts = c.starts
		wantRate(t, name, m.grant(now), c.want)
	}
}

func TestOnlyAFullPathIsCrowded(t *testing.T) {
	for name, c := range map[string]struct {
		fullAt cc.Rate
		starts int
		want   bool
	}{
		"a crowd":                 {rate, crowd, true},
		"a few flows":             {rate, crowd - 1, false},
		"no queue was seen":       {0, crowd, false},
		"a queue at a lower rate": {rate / 2, crowd, false},
	} {
		var m meter
		carry(&m, epoch, rate)
		if m.fullAt, m.recent[0].starts = c.fullAt, c.starts; m.crowded() != c.want {
			t.Errorf("%s: crowded is not %t", name, c.want)
		}
	}
}

func TestGrantsLeaveWhatIsInUse(t *testing.T) {
	var m meter
	now := carry(&m, carry(&m, epoch, rate), rate/2).Add(-time.Nanosecond)
	if first := m.grant(now); first < rate/2*0.97 || first > rate*0.65 {
		t.Errorf("beside a flow with half the path: %.3g", first)
	}
	wantRate(t, "the next flow", m.grant(now), 0)
}

func TestALowerRateReplacesOnlyAnOldOne(t *testing.T) {
	var m meter
	now := carry(&m, carry(&m, epoch, rate), rate*0.6)
	wantRate(t, "soon after", m.saved(now), rate)
	now = carry(&m, now.Add(lifetime*3/4), rate*0.6)
	wantRate(t, "minutes later", m.saved(now), rate*0.6)
}

func TestTrainBoundsOnlyASlowBottleneck(t *testing.T) {
	for spacing, want := range map[time.Duration]float64{
		12 * time.Microsecond: math.Inf(1), 300 * time.Microsecond: 9 * 1448 / 2.2e-3,
		26 * time.Millisecond: 8 * 1448 / 207.5e-3,
	} {
		var flight train
		for i := range 10 {
			flight.observe(epoch.Add(time.Duration(i)*spacing), cc.Bytes(i+1)*1448, rtt)
		}
		if got := float64(flight.ceiling()); got != want && math.Abs(got/want-1) > 0.01 || math.IsInf(got, 1) != math.IsInf(want, 1) {
			t.Errorf("spaced by %v: %g, want %g", spacing, got, want)
		}
	}
}

func keyOf(n int) Key {
	return Key{Remote: netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})}
}

func TestTableIsBoundedAndKeepsWhatIsUsed(t *testing.T) {
	var table Table
	busy := table.get(keyOf(0), true)
	for n := 1; n < 5*generation; n++ {
		if table.get(keyOf(n), true); n%(generation/2) == 0 && table.get(keyOf(0), false) != busy {
			t.Fatalf("a path in use was forgotten after %d others", n)
		}
	}
	if held := len(table.recent) + len(table.older); held > 2*generation || table.get(keyOf(1), false) != nil {
		t.Errorf("it holds %d paths", held)
	}
}

func TestFlowsOnSeveralGoroutinesAddUp(t *testing.T) {
	const flows, each = 8, 1000
	var (
		table   Table
		running sync.WaitGroup
	)
	for range flows {
		running.Go(func() {
			m := table.Member(keyOf(0), Service{})
			for n := range cc.Bytes(each) {
				m.report(epoch, rtt, progress{sent: n + 1, received: 2 * (n + 1)})
			}
		})
	}
	running.Wait()
	sent, received := table.Member(keyOf(0), Service{}).Known(epoch.Add(time.Second), rtt)
	if max(flows*each-sent, sent-flows*each, 2*flows*each-received, received-2*flows*each) > 1 {
		t.Errorf("a round trip carried %d and %d bytes", sent, received)
	}
}

func TestDelayedAcknowledgmentIsNoPartOfATrain(t *testing.T) {
	var flight train
	flight.observe(epoch, 2896, rtt)
	flight.observe(epoch.Add(2*time.Millisecond), 5792, rtt)
	before := flight.ceiling()
	if flight.observe(epoch.Add(42*time.Millisecond), 7240, rtt); flight.ceiling() != before {
		t.Errorf("the ceiling went from %g to %g", before, flight.ceiling())
	}
}

func TestLateMemberDoesNotReportItsPast(t *testing.T) {
	s, err := sender.New(epoch, sender.Config{MSS: 1000, RTT: rtt, Congestion: cc.Settings{Algorithm: "auto"}})
	if err != nil {
		t.Fatal(err)
	}
	var table Table
	m := table.Member(keyOf(0), Service{})
	m.Serve(epoch, s, 1<<30)
	m.Serve(epoch.Add(rtt), s, 1<<30+1000)
	if _, received := m.Known(epoch.Add(time.Second), rtt); received < 999 || received > 1000 {
		t.Errorf("a round trip carried %d bytes", received)
	}
}

func TestFairShareCountsFlowsThatReportSeldom(t *testing.T) {
	for _, gap := range []int{1, 20, 50} {
		var m meter
		now := carry(&m, epoch, rate)
		for i := range 310 {
			now = now.Add(time.Millisecond)
			m.advance(now, rtt)
			for flow := range 100 {
				if (i+flow)%gap == 0 {
					m.noteBusy(now.Add(-time.Duration(gap)*time.Millisecond), now)
				}
			}
		}
		if got := m.fairShare(now); got < rate/101 || got > rate/95 {
			t.Errorf("100 flows that report every %d ms count as %.0f", gap, rate/got)
		}
	}
}

func TestStallDoesNotSwellTheFairShare(t *testing.T) {
	var m meter
	now := carry(&m, epoch, rate)
	for i := range 600 {
		now = now.Add(time.Millisecond)
		m.advance(now, rtt)
		m.recent[0].busy += 2 * time.Millisecond
		switch {
		case i == 340:
			m.recent[0].delivered += rate.Over(41 * time.Millisecond)
		case i < 300 || i > 340:
			m.recent[0].delivered += rate.Over(time.Millisecond)
		}
		if share := m.fairShare(now); i >= 300 && (share < rate*49/100 || share > rate*51/100) {
			t.Fatalf("%d ms after the start of a stall, the share is %.0f", i-300, share)
		}
	}
}

func TestFairShareCountsOnlyBusyFlows(t *testing.T) {
	for busy, want := range map[int]cc.Rate{0: 0, 1: 0, 2: rate / 2, 10: rate / 10} {
		var m meter
		now := carry(&m, epoch, rate)
		for range 200 {
			now = now.Add(time.Millisecond)
			m.advance(now, rtt)
			m.recent[0].busy += time.Duration(busy) * time.Millisecond
		}
		wantRate(t, "the share", m.fairShare(now), want)
	}
}

func TestFairShareFallsOnlyIfThePathHasSlowed(t *testing.T) {
	for later, want := range map[cc.Rate]cc.Rate{rate * 0.7: rate / 2, rate * 0.4: rate * 0.2} {
		var m meter
		now := carry(&m, epoch, rate)
		for range 2 * lifetime / time.Millisecond {
			now = now.Add(time.Millisecond)
			m.advance(now, rtt)
			m.recent[0].busy += 2 * time.Millisecond
			m.recent[0].delivered += later.Over(time.Millisecond)
		}
		wantRate(t, "the share", m.fairShare(now), want)
	}
}
