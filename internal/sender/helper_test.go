package sender

import (
	"slices"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
)

const (
	mss       = 1400
	roundTrip = 100 * time.Millisecond
	// rto is the timeout while the RTT is steady.
	rto   = roundTrip + rtoMargin
	ms    = time.Millisecond
	epoch = cc.Time(time.Hour)
	wide  = 1 << 30 // a receive window that never binds
)

// seg returns the offset of segment n, and segs the segments from up to to.
func seg(n int) Seq           { return Seq(n * mss) }
func segs(from, to int) Range { return Range{seg(from), seg(to)} }

// halver is a controller that never grows, halves on congestion, and keeps
// what it is told.
type halver struct {
	state     cc.State
	prior     cc.Bytes
	reduction cc.Reduction

	sends      []cc.Send
	acks       []cc.Ack
	losses     []cc.Loss
	congestion []cc.Congestion
	recovered  []cc.Recovered
}

func (h *halver) OnSend(e cc.Send)           { h.sends = append(h.sends, e) }
func (h *halver) OnAck(e cc.Ack)             { h.acks = append(h.acks, e) }
func (h *halver) OnLoss(e cc.Loss)           { h.losses = append(h.losses, e) }
func (h *halver) OnRecovered(e cc.Recovered) { h.recovered = append(h.recovered, e) }
func (h *halver) OnUndo(cc.Flow)             { h.state.Window = h.prior }
func (h *halver) State() cc.State            { return h.state }

func (h *halver) OnCongestion(e cc.Congestion) cc.Reduction {
	h.congestion = append(h.congestion, e)
	if !e.Repeated {
		h.prior = h.state.Window
	}
	h.state.Window /= 2
	if e.Cause == cc.CauseTimeout {
		h.state.Window = e.MSS
	}
	return h.reduction
}

func (h *halver) lastAck() cc.Ack { return h.acks[len(h.acks)-1] }

// script drives a sender step by step. Each step returns what it made the
// sender transmit.
type script struct {
	*Sender
	t          *testing.T
	cc         *halver
	now        cc.Time
	peerWindow cc.Bytes
}

func withoutSACK(c *Config) { c.SACK = false }
func withECN(c *Config)     { c.ECN = true }

// newScript returns a flow with a window of so many segments.
func newScript(t *testing.T, window int, options ...func(*Config)) *script {
	t.Helper()
	config := Config{MSS: mss, PeerWindow: wide, RTT: roundTrip, SACK: true, Congestion: cc.Settings{Algorithm: "reno"}}
	for _, option := range options {
		option(&config)
	}
	s, err := New(epoch, config)
	if err != nil {
		t.Fatal(err)
	}
	f := &script{Sender: s, t: t, now: epoch, peerWindow: config.PeerWindow}
	f.cc = &halver{state: cc.State{Window: cc.Bytes(window) * mss}}
	s.controller = f.cc
	s.rtt.variation = 0
	return f
}

func (f *script) flush() []Transmission {
	f.t.Helper()
	var sent []Transmission
	drain(f.t, f.Sender, f.now, func(t Transmission) { sent = append(sent, t) })
	checkBooks(f.t, f.Sender)
	return sent
}

// send supplies n full segments.
func (f *script) send(n int) []Transmission {
	f.t.Helper()
	f.Supply(f.now, cc.Bytes(n)*mss, false)
	return f.flush()
}

// wait lets d pass, and with it every deadline.
func (f *script) wait(d time.Duration) (sent []Transmission) {
	f.t.Helper()
	until := f.now.Add(d)
	for at, ok := f.Deadline(); ok && at <= until; at, ok = f.Deadline() {
		f.now = at
		sent = append(sent, f.flush()...)
	}
	f.now = until
	return sent
}

// expect waits d, and wants ranges to be sent just then and nothing sooner.
func (f *script) expect(d time.Duration, ranges ...Range) []Transmission {
	f.t.Helper()
	f.want(f.wait(d - 1))
	sent := f.wait(1)
	f.want(sent, ranges...)
	return sent
}

// ack acknowledges the first n segments, and the blocks.
func (f *script) ack(n int, blocks ...Range) []Transmission {
	f.t.Helper()
	return f.receive(Ack{Cumulative: seg(n), SACK: blocks})
}

func (f *script) receive(ack Ack) []Transmission {
	f.t.Helper()
	ack.Window = f.peerWindow
	f.OnAck(f.now, &ack)
	return f.flush()
}

// want checks the payload of each transmission.
func (f *script) want(sent []Transmission, ranges ...Range) {
	f.t.Helper()
	var got []Range
	for _, t := range sent {
		got = append(got, t.Range)
	}
	if !slices.Equal(got, ranges) {
		f.t.Fatalf("at %v: sent %v, want %v", f.now.Sub(epoch), got, ranges)
	}
}

func (f *script) wantEpisodes(losses, timeouts, undone int64) {
	f.t.Helper()
	if c := f.counters; c.LossEvents != losses || c.Timeouts != timeouts || c.Undone != undone {
		f.t.Fatalf("%d loss events, %d timeouts, %d undone; want %d, %d, %d",
			c.LossEvents, c.Timeouts, c.Undone, losses, timeouts, undone)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %+v, want %+v", what, got, want)
	}
}

func within[T ~int | ~int64 | ~float64](t *testing.T, what string, got, least, most T) {
	t.Helper()
	if got < least || got > most {
		t.Fatalf("%s is %v, want %v to %v", what, got, least, most)
	}
}

func payload(sent []Transmission) (n cc.Bytes) {
	for _, t := range sent {
		n += t.Len()
	}
	return n
}

// drain calls Next as a caller must, and holds the sender to its side of that:
// it sends only what it may, and then neither stalls nor asks to be spun.
func drain(t testing.TB, s *Sender, now cc.Time, transmit func(Transmission)) {
	for {
		sentBefore := s.Sent()
		tx, ok := s.Next(now)
		if !ok {
			break
		}
		switch {
		case tx.Len() == 0 && !tx.FIN:
			if tx.Start != s.una-1 || s.windowEnd > s.next {
				t.Fatalf("window probe %+v with %d acknowledged and the window ending at %d", tx, s.una, s.windowEnd)
			}
		case tx.Len() < 0 || tx.Start < s.una || tx.Start > sentBefore || tx.End > s.dataEnd():
			t.Fatalf("sent %+v, outside %d to %d or after a gap", tx, s.una, s.dataEnd())
		case tx.Retransmission != (tx.Start < sentBefore) || tx.FIN && (!s.closed || tx.End != s.dataEnd()):
			t.Fatalf("wrong flags on %+v", tx)
		case !tx.Retransmission && s.next > s.windowEnd:
			t.Fatalf("sent %+v beyond the window's end at %d", tx, s.windowEnd)
		case tx.Len() > max(s.config.MaxBurst, tx.MSS) || tx.MSS > s.mss.ceiling:
			t.Fatalf("%+v is too large", tx)
		}
		transmit(tx)
	}
	switch at, ok := s.Deadline(); {
	case ok && at <= now:
		t.Fatalf("the deadline is %v in the past: %+v", now.Sub(at), s.timers)
	case ok == (s.Drained() || s.Err() != nil):
		t.Fatalf("has a deadline: %v, drained: %v, error: %v, timers: %+v", ok, s.Drained(), s.Err(), s.timers)
	}
}

// checkBooks recounts what the sender keeps running totals of.
func checkBooks(t testing.TB, s *Sender) {
	checkBoard(t, &s.board)
	if first, last := s.board.index.first, s.board.index.last; first != nil && (first.Start < s.una || last.End > s.next) {
		t.Fatalf("the board spans %d to %d, but %d to %d is outstanding", first.Start, last.End, s.una, s.next)
	}
	if s.dupAcks.arrived < 0 || s.dupAcks.arrived > s.outstanding() {
		t.Fatalf("duplicates vouch for %d of %d outstanding", s.dupAcks.arrived, s.outstanding())
	}
	if !s.config.SACK && (s.vouched < s.una || s.vouched > s.next) {
		t.Fatalf("%d vouched for, with %d acknowledged and %d sent", s.vouched, s.una, s.next)
	}
}
