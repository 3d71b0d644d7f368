package netstack

import (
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
// frame whose checksum is still to be verified.
func (r *Reassembler) Add(fragment []byte) (frame []byte, ok bool) {
	r.whole = nil
	r.link.deliverPacket(copyTightly(fragment), header.IPVersion(fragment) == header.IPv4Version)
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
