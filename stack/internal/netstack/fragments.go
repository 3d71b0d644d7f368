package netstack

import (
	"slices"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	gvisor "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Reassembler joins IP fragments in a netstack of its own, which bounds their
// memory and age.
type Reassembler struct {
	netstack *gvisor.Stack
	link     *link
	whole    []byte
	// source is the true source of the IPv4 fragment being added.
	source tcpip.Address
}

// NewReassembler returns a reassembler that holds no fragments.
func NewReassembler() (*Reassembler, error) {
	r := &Reassembler{link: &link{mute: true}}
	var err error
	if r.netstack, err = newNetstack(r.link, nil); err != nil {
		return nil, err
	}
	// A Stack starts late, and a wrong gVisor must show before any flow depends on it.
	if _, err := tcpQueuer(r.netstack); err != nil {
		r.Close()
		return nil, err
	}
	r.netstack.SetTransportProtocolHandler(tcp.ProtocolNumber, r.collect)
	return r, nil
}

// Add takes an IP fragment. If that completes a TCP segment, it returns it as a
// frame whose checksum is still to be verified. IPv4's identification repeats so soon
// that its fragments are joined only if their serial is the same too.
func (r *Reassembler) Add(fragment []byte, serial uint32) (frame []byte, ok bool) {
	r.whole = nil
	is4 := header.IPVersion(fragment) == header.IPv4Version
	if is4 {
		// The source is part of gVisor's key, so the serial goes in its place.
		fragment = slices.Clone(fragment)
		ip := header.IPv4(fragment)
		r.source = ip.SourceAddress()
		ip.SetSourceAddressWithChecksumUpdate(tcpip.AddrFrom4([4]byte{10, byte(serial >> 16), byte(serial >> 8), byte(serial)}))
	}
	r.link.deliverPacket(copyTightly(fragment), is4)
	return r.whole, r.whole != nil
}

func (r *Reassembler) collect(_ gvisor.TransportEndpointID, pkt *gvisor.PacketBuffer) bool {
	segment := gvisor.BufferSince(pkt.TransportHeader())
	defer segment.Release()
	frame := append(make([]byte, wire.OffloadSize), pkt.NetworkHeader().Slice()...)
	if pkt.NetworkProtocolNumber == header.IPv6ProtocolNumber {
		// gVisor leaves the first fragment's headers as they came.
		frame = frame[:wire.OffloadSize+header.IPv6MinimumSize]
		ip := header.IPv6(frame[wire.OffloadSize:])
		ip.SetNextHeader(uint8(tcp.ProtocolNumber))
		ip.SetPayloadLength(uint16(segment.Size()))
	} else {
		ip := header.IPv4(frame[wire.OffloadSize:])
		ip.SetSourceAddress(r.source)
		ip.SetFlagsFragmentOffset(0, 0)
		ip.SetTotalLength(uint16(len(ip) + int(segment.Size())))
		ip.SetChecksum(0)
		ip.SetChecksum(^ip.CalculateChecksum())
	}
	r.whole = append(frame, segment.Flatten()...)
	return true
}

// Close frees the reassembler.
func (r *Reassembler) Close() { r.netstack.Destroy() }
