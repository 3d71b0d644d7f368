package sender

import (
	"testing"
	"time"
)

// twoHoles returns a flow that has just resent segments 0 and 5 of 20.
func twoHoles(t *testing.T, options ...func(*Config)) *script {
	t.Helper()
	f := inFlight(t, 20, options...)
	f.want(f.ack(0, segs(6, 20), segs(1, 5)), segs(0, 1), segs(5, 6))
	return f
}

func TestUndoNeedsDSACKForEveryRetransmission(t *testing.T) {
	f := twoHoles(t)
	f.wait(roundTrip)
	f.ack(20)
	f.ack(20, segs(0, 1))
	f.ack(20, segs(10, 11)) // the network's duplicate
	f.wantEpisodes(1, 0, 0)
	f.ack(20, segs(5, 6))
	f.wantEpisodes(1, 0, 1)
	equal(t, "window", f.window(), 20*mss)
}

func TestDSACKAboveHoleCounts(t *testing.T) {
	f := twoHoles(t)
	f.wait(roundTrip)
	f.ack(0, segs(5, 6), segs(1, 20))
	f.ack(20, segs(0, 1))
	f.wantEpisodes(1, 0, 1)
}

func TestDSACKForTailProbeExcusesNoTimeout(t *testing.T) {
	f := newScript(t, 10)
	f.send(2)
	f.expect(2*roundTrip, segs(1, 2))
	f.expect(rto, segs(0, 1))
	f.wait(roundTrip)
	f.ack(2, segs(1, 2))
	f.wantEpisodes(0, 1, 0)
}

func TestTimestampsUndoOnceEveryHoleIsExplained(t *testing.T) {
	f := twoHoles(t)
	f.receive(Ack{Cumulative: seg(5), SACK: []Range{segs(6, 20)}, Echo: epoch})
	f.wantEpisodes(1, 0, 0)
	f.receive(Ack{Cumulative: seg(20), Echo: epoch})
	f.wantEpisodes(1, 0, 1)
}

func TestOneLateSegmentExcusesNoRealLoss(t *testing.T) {
	f := twoHoles(t)
	resentAt := f.now
	f.receive(Ack{Cumulative: seg(5), SACK: []Range{segs(6, 20)}, Echo: epoch})
	f.wait(roundTrip)
	f.receive(Ack{Cumulative: seg(20), Echo: resentAt})
	f.wantEpisodes(1, 0, 0)
}

func TestMarkForbidsUndo(t *testing.T) {
	f := twoHoles(t, withECN)
	f.receive(Ack{Cumulative: seg(20), Echo: epoch, Marked: true})
	f.ack(20, segs(0, 1))
	f.ack(20, segs(5, 6))
	f.wantEpisodes(1, 0, 0)
}

// timedOut returns a flow whose 20 segments and tail probe have timed out.
func timedOut(t *testing.T) *script {
	t.Helper()
	f := newScript(t, 20)
	f.send(40)
	f.expect(2*roundTrip, segs(20, 21))
	f.expect(rto, segs(0, 1))
	f.wait(roundTrip)
	return f
}

func TestTimestampUndoesTimeouts(t *testing.T) {
	f := timedOut(t)
	f.want(f.wait(2*rto), segs(0, 1))
	f.want(f.receive(Ack{Cumulative: seg(1), Echo: epoch}))
	f.wantEpisodes(0, 2, 1)
	equal(t, "in flight", f.inFlight(), 20*mss)
	f.want(f.receive(Ack{Cumulative: seg(3), Echo: epoch}), segs(21, 23))
}

func TestTimeoutStandsIfRetransmissionDrewTheAck(t *testing.T) {
	f := timedOut(t)
	f.want(f.receive(Ack{Cumulative: seg(10), SACK: []Range{segs(0, 1)}, Echo: epoch}), segs(10, 11))
	f.wantEpisodes(0, 1, 0)
}

func TestTimeoutStandsIfRetransmissionIsEchoed(t *testing.T) {
	f := timedOut(t)
	f.want(f.receive(Ack{Cumulative: seg(10), Echo: f.now.Add(-roundTrip)}), segs(10, 11))
	f.wantEpisodes(0, 1, 0)
}

// onTrial returns a flow without timestamps that has sent new data to test a timeout.
func onTrial(t *testing.T) *script {
	t.Helper()
	f := timedOut(t)
	f.cc.state.Window = 2 * mss
	f.want(f.ack(1), segs(21, 23))
	return f
}

func TestOriginalsUndoTimeout(t *testing.T) {
	f := onTrial(t)
	f.want(f.ack(2))
	f.wantEpisodes(0, 1, 1)
	f.want(f.ack(4), segs(23, 24))
	f.wantEpisodes(0, 1, 1)
}

func TestNewDataAloneConfirmsTimeout(t *testing.T) {
	f := onTrial(t)
	f.wait(roundTrip)
	f.want(f.ack(1, segs(21, 23)), segs(1, 3))
	f.wantEpisodes(0, 1, 0)
}

func TestSilenceEndsTrial(t *testing.T) {
	f := onTrial(t)
	f.expect(2*rto, segs(1, 2))
}

func TestLargeWindowGetsItsTrial(t *testing.T) {
	const window = 2 * runAllowance
	f := newScript(t, window, func(c *Config) { c.MaxBurst = mss })
	f.send(2 * window)
	f.wait(3*roundTrip + rto)
	f.want(f.ack(1), segs(window+1, window+2))
}

func TestDelaySpikeResendsNoWindow(t *testing.T) {
	for _, timestamps := range []bool{true, false} {
		p := newPeerPath(t, true, timestamps)
		p.after(time.Second, func() { p.free = p.now.Add(time.Second) })
		p.transfer(6000, 5*time.Second)
		equal(t, "timeouts", p.counters.Timeouts, 1)
		equal(t, "undone", p.counters.Undone, 1)
		within(t, "retransmissions", p.counters.Retransmissions, 1, 3)
	}
}

func TestOutageTakenForDelayIsNotWaitedOutTwice(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	f.wait(time.Minute)
	f.receive(Ack{Cumulative: seg(5), Echo: epoch})
	equal(t, "undone", f.counters.Undone, 1)
	f.expect(4*rto, segs(5, 5).grow(floorMSS))
}

func TestEchoOfTailProbeExcusesNoTimeout(t *testing.T) {
	f := newScript(t, 10)
	f.send(1)
	f.expect(rto, segs(0, 1))
	probedAt := f.now
	f.expect(rto, segs(0, 1))
	f.receive(Ack{Cumulative: seg(1), Echo: probedAt})
	f.wantEpisodes(0, 1, 0)
}

func TestDuplicatingNetworkForbidsUndo(t *testing.T) {
	f := twoHoles(t)
	f.ack(0, segs(1, 4), segs(1, 5))
	f.want(f.send(1), segs(20, 21))
	f.wait(roundTrip)
	f.ack(5, segs(6, 21))
	f.expect(roundTrip/2, segs(5, 6))
	f.ack(21)
	f.wantEpisodes(1, 0, 0)
}

func TestRenegingForbidsUndo(t *testing.T) {
	f := inFlight(t, 10)
	f.ack(1, segs(1, 10))
	f.expect(rto, segs(1, 2))
	f.receive(Ack{Cumulative: seg(2), Echo: epoch})
	f.wantEpisodes(0, 1, 0)
}
