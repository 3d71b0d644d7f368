package stack

import (
	"bytes"
	"slices"
	"testing"

	"gvisor.dev/gvisor/pkg/tcpip/header"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// halves returns the two fragments of a segment from the peer that holds only fill.
func halves(r *rig, id uint16, fill byte) (pieces [2]*wire.Packet) {
	for i, frame := range r.peer.fragmentFrames(id, fill) {
		pieces[i] = &wire.Packet{}
		pieces[i].Parse(frame)
	}
	return pieces
}

func (e *end) fragmentFrames(id uint16, fill byte) (frames [2][]byte) {
	const start, cut = wire.OffloadSize + header.IPv4MinimumSize, 64
	frame := frameOf(e.segment(wire.ACK, 0, 0, bytes.Repeat([]byte{fill}, 100)))
	for i, body := range [][]byte{frame[start : start+cut], frame[start+cut:]} {
		frames[i] = changeIP(slices.Concat(frame[:start], body), func(ip header.IPv4) {
			ip.SetID(id)
			ip.SetTotalLength(uint16(header.IPv4MinimumSize + len(body)))
			ip.SetFlagsFragmentOffset(uint8(1-i)*header.IPv4FlagMoreFragments, uint16(i*cut))
		})
	}
	return frames
}

// Each case begins with a packet that has lost its second half.
func TestFragmentsOfTwoPacketsAreNotMixed(t *testing.T) {
	const id = 9
	begin := func(t *testing.T) (r, sibling *rig) {
		family := newFamily(t, 2, 64<<20, 10)
		family[0].reassemble(halves(family[0], id, 'a')[0])
		return family[0], family[1]
	}
	t.Run("the next comes whole", func(t *testing.T) {
		r, _ := begin(t)
		next := halves(r, id, 'b')
		r.reassemble(next[0])
		if whole, _ := r.reassemble(next[1]); !bytes.HasSuffix(whole, bytes.Repeat([]byte{'b'}, 100)) {
			t.Errorf("got %q", whole)
		}
		if n := r.Dropped()[dropFragment]; n != 1 {
			t.Errorf("%d fragments are counted as dropped", n)
		}
	})
	t.Run("a much later one has lost its first half", func(t *testing.T) {
		r, _ := begin(t)
		for other := range uint16(maxDistance / 2) {
			for i, half := range halves(r, id+1+other, 'c') {
				if _, ok := r.reassemble(half); ok != (i == 1) {
					t.Fatalf("half %d made a packet: %v", i, ok)
				}
			}
		}
		if whole, ok := r.reassemble(halves(r, id, 'b')[1]); ok {
			t.Errorf("got %q", whole)
		}
	})
	t.Run("another loop has a second half", func(t *testing.T) {
		r, sibling := begin(t)
		if whole, ok := sibling.reassemble(halves(r, id, 'b')[1]); ok {
			t.Errorf("got %q", whole)
		}
	})
}
