package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

func TestFlowIsMissingOnlyIfItsApplicationDoesNotAnswer(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	for range 600 {
		if r.wait(100 * time.Millisecond); len(r.app.take()) > 0 {
			r.app.send(r.app.segment(wire.ACK, at, 0, nil))
		}
	}
	if r.missingReports != 0 {
		t.Errorf("a plain outage was reported %d times", r.missingReports)
	}
	if r.wait(5 * time.Minute); r.missingReports < 2 || r.missingReports > 6 {
		t.Errorf("five minutes without an answer were reported %d times", r.missingReports)
	}
}

func TestFlowIsMissingAtTheFirstUnansweredProbe(t *testing.T) {
	r := newRig(t).connect()
	at := r.app.fill(0, 1448)
	for range 200 {
		if r.wait(100 * time.Millisecond); len(r.app.take()) > 0 {
			r.app.send(r.app.segment(wire.ACK, at, 0, nil))
		}
	}
	for len(r.app.take()) == 0 {
		r.wait(100 * time.Millisecond)
	}
	if r.wait(answerTime); r.missingReports != 1 {
		t.Errorf("it was reported %d times", r.missingReports)
	}
}

func TestFlowBehindAShutWindowCanBeMissing(t *testing.T) {
	r := newRig(t).connect()
	shut := r.app.segment(wire.ACK, 0, 0, nil)
	shut.Window = 0
	r.peer.write(0, 1000)
	r.peer.write(1000, 1000)
	shut.Ack += 1000
	for range 100 {
		if len(r.app.take()) > 0 {
			r.app.send(shut)
		}
		r.wait(100 * time.Millisecond)
	}
	if r.missingReports != 0 {
		t.Errorf("a reader that answers was reported %d times", r.missingReports)
	}
	if r.wait(time.Minute); r.missingReports == 0 {
		t.Error("one that does not was never reported")
	}
}
