package stack

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const fullSegment = 1448

// batch gives the engine segments from the end, and only then lets it serve.
func (e *end) batch(segments ...wire.Segment) {
	for _, seg := range segments {
		e.Receive(e.side, e.Buffer()[:copy(e.Buffer(), frameOf(seg))])
	}
	e.wait(0)
}

// train returns n full segments that follow each other from an offset.
func (e *end) train(at, n int) (segments []wire.Segment) {
	for ; n > 0; n, at = n-1, at+fullSegment {
		segments = append(segments, e.segment(wire.ACK, at, 0, stream(at, fullSegment)))
	}
	return segments
}

// readAll acknowledges all that the end is sent, and returns it.
func (e *end) readAll() (got []byte) {
	for packets := e.take(); len(packets) > 0; packets = e.take() {
		for _, p := range packets {
			if at, _ := e.offsets(p); at == len(got) {
				got = append(got, p.Payload...)
			}
		}
		e.ack(len(got))
	}
	return got
}

func TestSegmentsInARowAreTakenAsOne(t *testing.T) {
	const segments = 44
	r := newRig(t).connect()
	r.peer.batch(r.peer.train(0, 1)...)
	r.peer.take()
	r.peer.batch(r.peer.train(2*fullSegment, segments-2)...)
	r.peer.take()
	r.peer.batch(r.peer.train(2*fullSegment, segments-2)...) // each duplicate alone would draw an answer
	acks := r.peer.take()
	if len(acks) != 1 || len(acks[0].SACK()) != 2 || acks[0].SACK()[0] != acks[0].SACK()[1] {
		t.Errorf("a repeated train drew %d acknowledgments, want one that reports it all", len(acks))
	}
	r.peer.batch(r.peer.train(fullSegment, 1)...)
	if got := r.app.readAll(); !bytes.Equal(got, stream(0, segments*fullSegment)) {
		t.Errorf("the application got %d bytes, or the wrong ones", len(got))
	}
}

func TestRunEndsAtWhateverItWouldHide(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*wire.Segment)
		merges bool
	}{
		"nothing new":    {func(*wire.Segment) {}, true},
		"a push":         {func(s *wire.Segment) { s.Flags |= wire.PSH }, true},
		"a FIN":          {func(s *wire.Segment) { s.Flags |= wire.FIN }, false},
		"a reset":        {func(s *wire.Segment) { s.Flags |= wire.RST }, false},
		"CWR":            {func(s *wire.Segment) { s.Flags |= wire.CWR }, false},
		"a mark":         {func(s *wire.Segment) { s.ECN = wire.CE }, false},
		"a gap":          {func(s *wire.Segment) { s.Seq++ }, false},
		"an ACK":         {func(s *wire.Segment) { s.Ack++ }, false},
		"a window":       {func(s *wire.Segment) { s.Window-- }, false},
		"a timestamp":    {func(s *wire.Segment) { s.TSVal++ }, false},
		"a DSCP":         {func(s *wire.Segment) { s.DSCP++ }, false},
		"no payload":     {func(s *wire.Segment) { s.Payload = nil }, false},
		"a larger one":   {func(s *wire.Segment) { s.Payload = stream(0, 1449) }, false},
		"another flow's": {func(s *wire.Segment) { s.Dst = netip.AddrPortFrom(s.Dst.Addr(), 1) }, false},
	} {
		r := newRig(t).connect()
		segments := r.peer.train(0, 2)
		c.change(&segments[1])
		var first, second wire.Packet
		first.Parse(frameOf(segments[0]))
		second.Parse(frameOf(segments[1]))
		if !r.merger.beginRun(r.flow(), &first) || r.merger.extendRun(&second) != c.merges {
			t.Errorf("%s: want it merged: %t", name, c.merges)
		}
	}
}

func TestRunHasAFrameAndFitsAPacket(t *testing.T) {
	r := newRig(t).connect()
	for _, seg := range r.peer.train(0, 46) { // the last does not fit, and begins the next run
		r.Receive(WAN, frameOf(seg))
	}
	if got := len(r.merger.packet.Payload); got != fullSegment {
		t.Fatalf("the open run has %d bytes", got)
	}
	r.peer.batch(r.peer.train(46*fullSegment, 2)...)
	var p wire.Packet
	p.Parse(r.merger.packet.Frame)
	if at, _ := r.app.offsets(p); p.Kind != wire.TCP || at != 45*fullSegment || p.SegmentSize() != fullSegment || !bytes.Equal(p.Payload, stream(at, 3*fullSegment)) {
		t.Errorf("its frame holds %d bytes at %d, in segments of %d", len(p.Payload), at, p.SegmentSize())
	}
}

func TestPeerWithoutSACKHearsOfEverySegmentPastAHole(t *testing.T) {
	r := newRig(t)
	r.peer.options.SACKPermitted = false
	r.connect()
	r.peer.batch(r.peer.train(fullSegment, 3)...)
	if acks := len(r.peer.take()); acks != 3 {
		t.Errorf("%d duplicate acknowledgments, want 3", acks)
	}
}
