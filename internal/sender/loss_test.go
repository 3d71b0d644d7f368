package sender

import (
	"testing"
	"time"
)

// inFlight returns a flow that sent a whole window one round trip ago.
func inFlight(t *testing.T, window int, options ...func(*Config)) *script {
	t.Helper()
	f := newScript(t, window, options...)
	f.send(window)
	f.wait(roundTrip)
	return f
}

func TestThreeSegmentsPastHoleShowLoss(t *testing.T) {
	f := inFlight(t, 10)
	f.want(f.ack(2, segs(3, 5)))
	f.want(f.ack(2, segs(3, 6)), segs(2, 3))
	f.wantEpisodes(1, 0, 0)
	loss := f.cc.losses[0]
	equal(t, "size", loss.Size, mss)
	equal(t, "in flight when sent", loss.InFlightAtSend, 10*mss)
	equal(t, "NewlyLost", f.cc.lastAck().NewlyLost, mss)
}

func TestOneSegmentPastHoleShowsLossInTime(t *testing.T) {
	f := inFlight(t, 3)
	f.want(f.ack(1, segs(2, 3)))
	f.expect(roundTrip/4, segs(1, 2))
	f.wantEpisodes(1, 0, 0)
}

func TestLostRetransmissionNeedsNoTimeout(t *testing.T) {
	f := inFlight(t, 10)
	f.want(f.ack(0, segs(1, 10)), segs(0, 1))
	f.want(f.send(1), segs(10, 11))
	f.wait(roundTrip)
	f.want(f.ack(0, segs(1, 11)), segs(0, 1))
	f.wantEpisodes(1, 0, 0)
}

func TestOriginalIsNotTakenForItsRetransmission(t *testing.T) {
	f := inFlight(t, 10)
	f.want(f.ack(0, segs(1, 4)), segs(0, 1))
	f.wait(ms)
	f.want(f.ack(4))
	equal(t, "losses", len(f.cc.losses), 1)
}

func TestReorderingEarnsPatience(t *testing.T) {
	f := inFlight(t, 10)
	f.ack(0, segs(1, 2))
	f.ack(2)
	f.want(f.ack(2, segs(3, 10)))
	f.expect(roundTrip/4, segs(2, 3))
}

func TestLateArrivalGivesItsNeighboursTime(t *testing.T) {
	f := newScript(t, 10)
	f.send(2)
	f.send(1)
	f.wait(roundTrip)
	f.ack(0, segs(2, 3))
	f.wait(20 * ms)
	f.ack(1, segs(2, 3))
	f.expect(roundTrip/4, segs(1, 2))
}

// loseFirstOfFive has the first of five new segments resent after so long a
// wait, and returns its number.
func (f *script) loseFirstOfFive(patience time.Duration) int {
	f.t.Helper()
	n := int(f.Sent() / mss)
	f.cc.state.Window = 10 * mss
	f.send(5)
	f.wait(roundTrip)
	if sent := f.ack(n, segs(n+1, n+5)); patience == 0 {
		f.want(sent, segs(n, n+1))
	} else {
		f.want(sent)
		f.expect(patience, segs(n, n+1))
	}
	f.wait(roundTrip)
	f.ack(n + 5)
	return n
}

func TestReorderingWindowFollowsDSACKs(t *testing.T) {
	f := newScript(t, 10)
	for _, patience := range []time.Duration{0, 50 * ms, 75 * ms, roundTrip, roundTrip} { // never more than the RTT
		n := f.loseFirstOfFive(patience)
		f.ack(n+5, segs(n, n+1))
		f.ack(n+5, segs(n, n+1)) // once per round trip
	}
	for range reorderPersistence {
		f.loseFirstOfFive(roundTrip)
	}
	f.loseFirstOfFive(roundTrip / 4)
}

// repeat sends so many duplicates of the ACK for n segments.
func (f *script) repeat(n, times int) (sent []Transmission) {
	f.t.Helper()
	for range times {
		sent = append(sent, f.ack(n)...)
	}
	return sent
}

func TestWithoutSACKThirdDuplicateShowsLoss(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	f.send(10)
	f.want(f.repeat(0, 2), segs(10, 11), segs(11, 12)) // limited transmit
	f.want(f.ack(0), segs(0, 1))
	f.wantEpisodes(1, 0, 0)
}

func TestWithoutSACKDataAndWindowUpdatesAreNoDuplicates(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	for range dupThresh {
		f.want(f.receive(Ack{Piggybacked: true}))
		f.peerWindow++
		f.want(f.ack(0))
	}
}

func TestWithoutSACKPartialAckShowsNextHole(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	f.want(f.repeat(0, 8), segs(0, 1))
	f.wait(roundTrip)
	f.want(f.ack(5), segs(5, 6))
	f.wait(roundTrip)
	f.ack(10)
	f.wantEpisodes(1, 0, 0)
	equal(t, "delivered", f.delivered(), 10*mss)
}

func TestWithoutSACKTimerEndsLongRecovery(t *testing.T) {
	f := inFlight(t, 40, withoutSACK)
	f.repeat(0, 20)
	for n := 1; n <= 3; n++ {
		f.wait(roundTrip)
		f.want(f.ack(n), segs(n, n+1))
	}
	f.expect(rto-2*roundTrip, segs(3, 4))
	f.wantEpisodes(1, 1, 0)
	f.wait(roundTrip)
	f.ack(4)
	equal(t, "credit for the retransmission", f.cc.lastAck().Acked, mss)
	equal(t, "its time", f.cc.lastAck().Now, f.now)
}

func TestWithoutSACKOwnDuplicatesShowNoLoss(t *testing.T) {
	f := inFlight(t, 10, withoutSACK)
	f.wait(rto)
	f.ack(10)
	f.cc.state.Window = 10 * mss
	f.send(5)
	f.want(f.repeat(10, 5))
	f.wantEpisodes(0, 1, 0)
}
