package lab

import (
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// Packet is an IPv4 or IPv6 packet whose IP header is whole.
type Packet []byte

// ECN is the IP header's field of that name (RFC 3168).
type ECN uint8

// The ECN codepoints.
const (
	NotECT ECN = iota
	ECT1
	ECT0
	CE

	ecnMask = 0b11
)

// Family returns the packet's IP version.
func (p Packet) Family() Family {
	if header.IPVersion(p) == header.IPv4Version {
		return IPv4
	}
	return IPv6
}

func (p Packet) network() header.Network {
	if p.Family() == IPv4 {
		return header.IPv4(p)
	}
	return header.IPv6(p)
}

func (p Packet) ipHeaderLen() int {
	if p.Family() == IPv4 {
		return int(header.IPv4(p).HeaderLength())
	}
	return header.IPv6MinimumSize
}

// TCP returns the TCP header and payload, or nil for a fragment or another protocol.
func (p Packet) TCP() header.TCP {
	if p.Family() == IPv4 && (header.IPv4(p).More() || header.IPv4(p).FragmentOffset() > 0) {
		return nil
	}
	if p.network().TransportProtocol() != header.TCPProtocolNumber || len(p) < p.ipHeaderLen()+header.TCPMinimumSize {
		return nil
	}
	return header.TCP(p[p.ipHeaderLen():])
}

// Has reports whether the packet is TCP with all these flags.
func (p Packet) Has(flags header.TCPFlags) bool {
	tcp := p.TCP()
	return tcp != nil && tcp.Flags().Contains(flags)
}

// Payload returns the packet's TCP data, if any.
func (p Packet) Payload() []byte {
	if tcp := p.TCP(); tcp != nil {
		return tcp.Payload()
	}
	return nil
}

// Endpoints returns the source and destination. Their ports are zero unless it is TCP.
func (p Packet) Endpoints() (from, to netip.AddrPort) {
	var fromPort, toPort uint16
	if tcp := p.TCP(); tcp != nil {
		fromPort, toPort = tcp.SourcePort(), tcp.DestinationPort()
	}
	source, destination := p.addresses()
	fromAddr, _ := netip.AddrFromSlice(source.AsSlice())
	toAddr, _ := netip.AddrFromSlice(destination.AsSlice())
	return netip.AddrPortFrom(fromAddr, fromPort), netip.AddrPortFrom(toAddr, toPort)
}

func (p Packet) addresses() (source, destination tcpip.Address) {
	if p.Family() == IPv4 {
		return header.IPv4(p).SourceAddress(), header.IPv4(p).DestinationAddress()
	}
	return header.IPv6(p).SourceAddress(), header.IPv6(p).DestinationAddress()
}

func (p Packet) trafficClass() (class uint8) {
	if p.Family() == IPv4 {
		class, _ = header.IPv4(p).TOS()
	} else {
		class, _ = header.IPv6(p).TOS()
	}
	return class
}

// DSCP returns the packet's differentiated services codepoint.
func (p Packet) DSCP() uint8 { return p.trafficClass() >> 2 }

// ECN returns the packet's ECN codepoint.
func (p Packet) ECN() ECN { return ECN(p.trafficClass() & ecnMask) }

// SetECN changes the ECN codepoint and keeps the checksums valid.
func (p Packet) SetECN(e ECN) {
	ip := p.network()
	class, label := ip.TOS()
	ip.SetTOS(class&^ecnMask|uint8(e), label)
	p.sealIP()
}

// Seal makes the IP length and the IP and TCP checksums fit the packet's bytes.
func (p Packet) Seal() {
	p.setLength(len(p))
	if tcp := p.TCP(); tcp != nil {
		tcp.SetChecksum(0)
		tcp.SetChecksum(^checksum.Checksum(tcp, p.pseudoHeaderSum(len(tcp))))
	}
}

func (p Packet) setLength(n int) {
	if p.Family() == IPv4 {
		header.IPv4(p).SetTotalLength(uint16(n))
	} else {
		header.IPv6(p).SetPayloadLength(uint16(n - header.IPv6MinimumSize))
	}
	p.sealIP()
}

func (p Packet) sealIP() {
	if ip := header.IPv4(p); p.Family() == IPv4 {
		ip.SetChecksum(0)
		ip.SetChecksum(^ip.CalculateChecksum())
	}
}

func (p Packet) pseudoHeaderSum(tcpLen int) uint16 {
	source, destination := p.addresses()
	return header.PseudoHeaderChecksum(header.TCPProtocolNumber, source, destination, uint16(tcpLen))
}
