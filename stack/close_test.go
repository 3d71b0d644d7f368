package stack

import (
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// eachWay runs a test with the application as the writer, and then the peer.
func eachWay(t *testing.T, test func(r *rig, writer, reader *end)) {
	t.Run("upload", func(t *testing.T) { r := newRig(t).connect(); test(r, r.app, r.peer) })
	t.Run("download", func(t *testing.T) { r := newRig(t).connect(); test(r, r.peer, r.app) })
}

// stall has the reader answer probes with a shut window for d.
func (e *end) stall(d time.Duration) {
	for ; d > 0 && e.flow() != nil; d -= 10 * time.Second {
		e.stopReading()
		e.wait(10 * time.Second)
	}
}

// outliveWriter leaves ten bytes and a FIN with a stalled reader, whose keepalive
// finds that the writer's socket has gone since the FIN was acknowledged.
func outliveWriter(writer, reader *end) {
	reader.stopReading()
	writer.send(writer.segment(finAck, 0, 0, stream(0, 10)))
	reader.stall(2 * maxFINHold)
	writer.send(writer.segment(wire.ACK, 11, 0, nil)) // no probe of ours is left unanswered
	reader.send(reader.segment(wire.ACK, -1, 0, nil))
	writer.send(writer.segment(wire.RST, 11, 0, nil))
}

func TestCompleteStreamWaitsForItsReader(t *testing.T) {
	eachWay(t, func(r *rig, writer, reader *end) {
		outliveWriter(writer, reader)
		reader.stall(10 * time.Minute)
		r.wantEnding()
		reader.take()
		reader.window = 0xffff
		reader.ack(0)
		reader.expect(finAck, 0, 0, 10)
		reader.ack(11)
		reader.expectNothing()
		r.wantEnding(ErrVanished)
	})
}

func TestCompleteStreamDoesNotWaitForEver(t *testing.T) {
	eachWay(t, func(r *rig, writer, reader *end) {
		outliveWriter(writer, reader)
		reader.stall(time.Hour)
		if !reader.got(wire.RST) {
			r.Error("the reader was not reset")
		}
		r.wantEnding(resetBy(writer.side))
	})
}

func TestWritingToASocketThatHasGoneDrawsAReset(t *testing.T) {
	eachWay(t, func(r *rig, writer, reader *end) {
		outliveWriter(writer, reader)
		reader.write(0, 1)
		r.wait(2 * abortPatience)
		r.wantEnding(resetBy(writer.side))
	})
}

// A firewall or a stack may abort a connection that has been half-closed for long.
func TestAbortDoesNotCutAStreamThatWasAcknowledgedWhole(t *testing.T) {
	eachWay(t, func(_ *rig, writer, reader *end) {
		reader.stopReading()
		writer.send(writer.segment(finAck, 0, 0, stream(0, 10)))
		reader.stall(2 * maxFINHold)
		writer.send(writer.segment(wire.RST|wire.ACK, 11, 0, nil))
		reader.stall(time.Minute)
		reader.take()
		reader.window = 0xffff
		reader.ack(0)
		reader.expect(finAck, 0, 0, 10)
		reader.ack(11)
		reader.expect(wire.RST|wire.ACK, 11, 0, 0)
	})
}

func TestKeepaliveIsAnsweredForAnEndThatHasFinished(t *testing.T) {
	eachWay(t, func(r *rig, writer, reader *end) {
		reader.stopReading()
		writer.send(writer.segment(finAck, 0, 0, stream(0, 10)))
		reader.stall(2 * maxFINHold)
		r.written = [2][]wire.Packet{}
		reader.send(reader.segment(wire.ACK, -1, 0, nil))
		reader.expect(wire.ACK, 0, 0, 0)
		writer.expect(wire.ACK, -1, 11, 0) // for any NAT on the way
	})
}

func TestAbortIsNotTakenForAnAnswerToOurProbe(t *testing.T) {
	r := newRig(t).connect()
	r.wait(keepaliveIdle)
	r.app.send(r.app.segment(wire.RST|wire.ACK, 0, 0, nil))
	r.peer.expect(wire.RST|wire.ACK, 0, 0, 0)
}

// A proxy at the other end tells the two kinds apart as well.
func TestResetKeepsItsKind(t *testing.T) {
	for _, flags := range []wire.Flags{wire.RST, wire.RST | wire.ACK} {
		r := newRig(t).connect()
		r.app.send(r.app.segment(flags, 0, 0, nil))
		r.peer.expect(flags, 0, 0, 0)
	}
}

func TestHeldFINSeesTheReadersShutWindow(t *testing.T) {
	eachWay(t, func(r *rig, writer, reader *end) {
		reader.stopReading()
		writer.send(writer.segment(finAck, 0, 0, stream(0, 10)))
		if p := writer.expect(wire.ACK, 0, 10, 0); p.Window != 0 {
			r.Errorf("window %d, so the writer counts its retransmissions as failures", p.Window)
		}
	})
}

func TestStrayFINAheadOfTheStreamIsForgotten(t *testing.T) {
	for name, writes := range map[string][][2]int{
		"data runs over it":       {{0, 100}, {100, 100}},
		"data is already past it": {{100, 50}, {-1}, {20, 80}, {0, 20}, {150, 50}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).connect()
			stray := r.peer.segment(finAck, 50, 0, nil)
			r.peer.send(stray)
			for _, w := range writes {
				if w[0] < 0 {
					r.peer.send(stray)
				} else {
					r.peer.write(w[0], w[1])
				}
			}
			if got := r.flow().Status(); got.Received != 200 || got.State != Established || r.app.got(wire.FIN) {
				t.Errorf("%d of 200 bytes taken, in state %d", got.Received, got.State)
			}
		})
	}
}

func TestPortsStayInUseWhileAResetFlowDelivers(t *testing.T) {
	r := newRig(t).connect()
	r.app.write(0, 10)
	r.app.send(r.app.segment(wire.RST|wire.ACK, 10, 0, nil))
	r.peer.take()
	r.app.isn += 1 << 20
	r.app.send(r.app.syn(wire.SYN))
	r.peer.expectNothing()
	r.wait(2 * abortPatience)
	r.peer.take()
	if r.app.send(r.app.syn(wire.SYN)); !r.peer.got(wire.SYN) {
		t.Error("the repeated SYN does not get through")
	}
}
