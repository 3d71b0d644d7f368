package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sender"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

func TestEngineKnowsWhatItsSiblingsSend(t *testing.T) {
	family := newFamily(t, 2, 256<<20, 1<<16)
	busy, idle := newUploads(family[0], 1, 4), family[1]
	run := func(d time.Duration) cc.Rate {
		before := busy.acknowledged()
		for until := busy.now.Add(d); busy.now < until; {
			busy.turn()
			idle.now = busy.now
			idle.Serve()
		}
		return cc.RateOf(busy.acknowledged()-before, d)
	}
	run(5 * time.Second)
	if want := run(time.Second); want == 0 || idle.load.rate < want*0.8 || idle.load.rate > want*1.2 {
		t.Errorf("it takes the rate for %.0f bytes a second, where its sibling sends %.0f", idle.load.rate, want)
	}
	for range 3 {
		idle.wait(loadSpan)
	}
	if idle.Serve(); idle.load.rate != 0 {
		t.Errorf("after the last byte, it takes the rate for %.0f", idle.load.rate)
	}
}

func TestOneImpatientFlowEndsThePatienceForAWhile(t *testing.T) {
	r := newRig(t)
	r.app.send(r.app.syn(wire.SYN))
	r.wait(600 * time.Millisecond)
	r.peer.send(r.peer.syn(wire.SYN | wire.ACK))
	r.app.ack(0)
	app, peer, sent := r.app, r.peer, 0
	queueFor := func(rounds int) {
		for range rounds {
			app.write(sent, 1000)
			sent += 1000
			r.wait(700 * time.Millisecond)
			peer.ack(sent)
		}
	}
	queueFor(8)
	if got := r.Patience(); got < 4*time.Millisecond || got > 5*time.Millisecond {
		t.Errorf("with one flow on a long path, it is %v", got)
	}
	r.usePort(1)
	if r.connect(); r.Patience() != sender.UsualPatience {
		t.Errorf("with one on a shorter path too, it is %v", r.Patience())
	}
	if queueFor(6); r.Patience() <= sender.UsualPatience {
		t.Error("it has not come back, though that flow is idle")
	}
}

func TestLoneFlowCountsWithItsLatestPatience(t *testing.T) {
	r := newRig(t)
	for range 2 {
		r.wait(patienceSpan)
		r.Serve()
	}
	const ms = time.Millisecond
	first, second := new(Flow), new(Flow)
	for i, step := range []struct {
		flow           *Flow
		patience, want time.Duration
	}{{first, ms / 4, ms / 4}, {first, 4 * ms, 4 * ms}, {second, 5 * ms, 4 * ms}, {second, 2 * ms, 2 * ms}, {first, 4 * ms, 2 * ms}} {
		r.load.notePatience(servedFlow{step.flow, r.now, step.patience})
		if got := r.Patience(); got != step.want {
			t.Errorf("after step %d it is %v", i, got)
		}
	}
}

func TestNoFlowMeansTheUsualPatience(t *testing.T) {
	r := newRig(t)
	for spans := range 4 {
		if got := r.Patience(); got != sender.UsualPatience {
			t.Errorf("after %d spans it is %v", spans, got)
		}
		r.Serve()
		r.wait(patienceSpan)
	}
}
