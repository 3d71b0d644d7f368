package netstack

import (
	"bytes"
	"encoding/binary"
	"io"
	"net/netip"
	"slices"
	"testing"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

const start = cc.Time(time.Hour)

var families = [][2]netip.AddrPort{
	{netip.MustParseAddrPort("192.0.2.1:443"), netip.MustParseAddrPort("198.51.100.7:40000")},
	{netip.MustParseAddrPort("[2001:db8::1]:443"), netip.MustParseAddrPort("[2001:db8:1::7]:40000")},
}

func establish(t *testing.T, ends [2]netip.AddrPort) (*Endpoint, *Inbox) {
	inbox := NewInbox()
	s, err := New(inbox)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	e, err := s.Establish(start, Handshake{
		Self: ends[0], Peer: ends[1], SelfISN: 499, PeerISN: 999,
		SACK: true, Timestamps: true,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(e.Close)
	return e, inbox
}

func TestHeaderContinuesTheHandshake(t *testing.T) {
	for _, ends := range families {
		e, _ := establish(t, ends)
		seg, ok := e.Header(start.Add(5*time.Millisecond), wire.ACK, 500)
		if !ok || seg.Src != ends[0] || seg.Dst != ends[1] || seg.Seq != 500 || seg.Ack != 1000 || !seg.Timestamped {
			t.Errorf("got %+v", seg)
		}
	}
}

func TestReassemblyOutlivesTheInbox(t *testing.T) {
	e, inbox := establish(t, families[0])
	read := func(text string) []byte { return inbox.Bytes()[60:][:copy(inbox.Bytes()[60:], text)] }
	var got bytes.Buffer
	e.Deliver(start, wire.ACK, 1005, read("world"), &got)
	seg, _ := e.Header(start, wire.ACK, 500)
	if want := []wire.Block{{Start: 1005, End: 1010}}; !slices.Equal(seg.SACK(), want) || !e.Holds(want[0]) || e.Reordered() == 0 {
		t.Errorf("behind a hole: SACK %v, want %v; %d bytes held", seg.SACK(), want, e.Reordered())
	}
	e.Deliver(start, wire.ACK, 1000, read("hello"), &got)
	if got.String() != "helloworld" || e.Reordered() != 0 {
		t.Errorf("read %q with %d bytes held", got.String(), e.Reordered())
	}
}

func TestGVisorTakesTheLargestWindow(t *testing.T) {
	e, _ := establish(t, families[0])
	edge := 1000 + seqnum.Value(MaxWindow)
	last := wire.Block{Start: edge - 1, End: edge}
	if e.Deliver(start, wire.ACK, last.Start, []byte{1}, nil); !e.Holds(last) {
		t.Error("the last byte of the largest window was dropped")
	}
}

// Most headers are written without gVisor, and its own window must stay open all the same.
func TestHeadersAndWindowFollowALongStream(t *testing.T) {
	e, inbox := establish(t, families[0])
	payload, next := inbox.Bytes()[:60000], seqnum.Value(1000)
	for range 3 * MaxWindow / cc.Bytes(len(payload)) {
		e.Deliver(start, wire.ACK, next, payload, io.Discard)
		next = next.Add(seqnum.Size(len(payload)))
		if seg, ok := e.Header(start, wire.ACK|wire.PSH, 700); !ok || seg.Ack != next || seg.Seq != 700 || !seg.Has(wire.PSH) || !seg.Timestamped {
			t.Fatalf("got %+v, want it to acknowledge %d", seg, next)
		}
	}
	e.Deliver(start, wire.ACK, next+1, []byte{1}, nil)
	last := wire.Block{Start: next + seqnum.Value(MaxWindow) - 1, End: next + seqnum.Value(MaxWindow)}
	if e.Deliver(start, wire.ACK, last.Start, []byte{1}, nil); !e.Holds(last) {
		t.Error("the last byte of the largest window was dropped")
	}
}

func TestOnlyAnExactResetCounts(t *testing.T) {
	e, _ := establish(t, families[1])
	if got := e.Deliver(start, wire.RST, 1001, nil, nil); got != Answer {
		t.Errorf("an inexact reset gave %v, want a challenge", got)
	}
	if got := e.Deliver(start, wire.RST, 1000, nil, nil); got != Reset {
		t.Errorf("an exact reset gave %v", got)
	}
}

// fragments cuts a segment's IP packet in two.
func fragments(seg wire.Segment) (pieces [2][]byte) {
	const cut = 48
	ipSize := wire.HeaderSize(seg.Src.Addr()) - header.TCPMinimumSize
	packet := append(seg.AppendHeaders(nil, len(seg.Payload)), seg.Payload...)
	tcp := header.TCP(packet[ipSize:])
	tcp.SetChecksum(^checksum.Checksum(tcp, 0))
	for i, body := range [][]byte{tcp[:cut], tcp[cut:]} {
		if seg.Src.Addr().Is4() {
			ip := header.IPv4(slices.Concat(packet[:ipSize], body))
			ip.SetFlagsFragmentOffset(uint8(1-i)*header.IPv4FlagMoreFragments, uint16(i*cut))
			ip.SetTotalLength(uint16(len(ip)))
			ip.SetChecksum(0)
			ip.SetChecksum(^ip.CalculateChecksum())
			pieces[i] = ip
			continue
		}
		extension := binary.BigEndian.AppendUint16([]byte{uint8(header.TCPProtocolNumber), 0}, uint16(i*cut+1-i))
		ip := header.IPv6(slices.Concat(packet[:ipSize], extension, []byte{0, 0, 0, 9}, body))
		ip.SetNextHeader(header.IPv6FragmentHeader)
		ip.SetPayloadLength(uint16(len(ip) - ipSize))
		pieces[i] = ip
	}
	return pieces
}

func TestReassembler(t *testing.T) {
	r, err := NewReassembler()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for _, ends := range families {
		want := wire.Segment{Src: ends[0], Dst: ends[1], Marking: wire.Marking{HopLimit: 9}, Flags: wire.ACK, Payload: bytes.Repeat([]byte("abc"), 33)}
		pieces := fragments(want)
		if _, ok := r.Add(pieces[1], 7); ok {
			t.Fatal("one fragment made a packet")
		}
		frame, _ := r.Add(pieces[0], 7)
		var got wire.Packet
		if got.Parse(frame); got.Kind != wire.TCP || got.Src != want.Src || !bytes.Equal(got.Payload, want.Payload) {
			t.Errorf("%v: got %+v", ends[0], got)
		}
	}
}
