package wire

import (
	"encoding/binary"
	"net/netip"

	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"
)

// Kind is what a frame turned out to hold.
type Kind int

// The kinds of frame.
const (
	Invalid  Kind = iota // malformed, or of no concern to the proxy
	Corrupt              // its checksum is wrong
	TCP                  // a segment
	TooBig               // ICMP's "fragmentation needed" or "packet too big"
	Fragment             // part of an IP packet
)

// Packet is a parsed frame.
type Packet struct {
	Kind Kind
	// Segment is, for TooBig, the addresses and sequence number that it quotes.
	Segment
	// MTU is the size that a TooBig asks for.
	MTU int
	// FragmentID is, for Fragment, what it shares with the other parts of its
	// packet, along with the addresses. Only the first part has ports.
	FragmentID uint32
	// Frame is all that was parsed.
	Frame []byte
}

// IP returns the frame's IP packet.
func (p *Packet) IP() []byte { return p.Frame[OffloadSize:] }

// SegmentSize returns the payload of each wire segment that a TCP packet stands for,
// but for the last.
func (p *Packet) SegmentSize() int {
	if offloaded := p.Frame[1] != 0; offloaded {
		return min(int(binary.NativeEndian.Uint16(p.Frame[4:])), len(p.Payload))
	}
	return len(p.Payload)
}

// network is an IP header, and what follows it.
type network struct {
	src, dst netip.Addr
	Marking
	ecn      ECN
	protocol uint8
	options  bool
	fragment bool
	id       uint32
	// body is cut short of the length that the header claims unless whole is set.
	body  []byte
	whole bool
}

// Parse replaces p with the contents of frame. It verifies the checksum unless
// the kernel vouches for it: the other leg would give corrupt data a valid one.
func (p *Packet) Parse(frame []byte) {
	*p = Packet{Frame: frame}
	if len(frame) < OffloadSize {
		return
	}
	ip, ok := parseNetwork(p.IP())
	if !ok || !ip.whole {
		return
	}
	switch vouched := frame[0]&(offloadNeedsChecksum|offloadChecksumValid) != 0; {
	case ip.src.Is4() && !header.IPv4(p.IP()).IsChecksumValid():
		p.Kind = Corrupt
	case ip.fragment:
		p.Kind, p.FragmentID = Fragment, ip.id
		p.Src, p.Dst = netip.AddrPortFrom(ip.src, 0), netip.AddrPortFrom(ip.dst, 0)
		if ip.body = ip.fragmentStart(p.IP()); len(ip.body) >= quotedSize {
			p.parseQuoted(&ip)
		}
	case !vouched && !ip.checksumValid():
		p.Kind = Corrupt
	case ip.protocol == protocolTCP && p.parseTCP(&ip):
		p.Kind = TCP
	case ip.protocol != protocolTCP && p.parseTooBig(&ip):
		p.Kind = TooBig
	}
}

// ParseHeaders reads the headers of a trusted segment, from two buffers.
func (s *Segment) ParseHeaders(ipHeader, tcpHeader []byte) bool {
	*s = Segment{}
	ip, ok := parseNetwork(ipHeader)
	ip.body = tcpHeader
	return ok && s.parseTCP(&ip)
}

// ParseTCPHeader reads a TCP header alone, from the start of b.
func (s *Segment) ParseTCPHeader(b []byte) bool {
	*s = Segment{}
	return s.parseTCP(&network{body: b})
}

// SetWindow changes the window field of a TCP packet's frame.
func (p *Packet) SetWindow(window uint16) {
	ip, _ := parseNetwork(p.IP())
	tcp := header.TCP(ip.body)
	// A checksum that the kernel has yet to finish covers only the pseudo-header.
	if p.Frame[0]&offloadNeedsChecksum == 0 {
		tcp.SetChecksum(^checksum.Combine(checksum.Combine(^tcp.Checksum(), ^p.Window), window))
	}
	tcp.SetWindowSize(window)
	p.Window = window
}

const (
	protocolICMPv4 = uint8(header.ICMPv4ProtocolNumber)
	protocolTCP    = uint8(header.TCPProtocolNumber)
	protocolICMPv6 = uint8(header.ICMPv6ProtocolNumber)
)

// parseNetwork takes the length of a BIG TCP packet from the frame, since it does
// not fit the header's field.
func parseNetwork(b []byte) (ip network, ok bool) {
	var start, end int
	var class uint8
	switch version := header.IPVersion(b); {
	case version == header.IPv4Version && len(b) >= header.IPv4MinimumSize:
		h := header.IPv4(b)
		ip.src, ip.dst = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		class, _ = h.TOS()
		ip.HopLimit, ip.protocol, ip.fragment = h.TTL(), h.Protocol(), h.More() || h.FragmentOffset() != 0
		start, end = int(h.HeaderLength()), int(h.TotalLength())
		ip.options, ip.id = start > header.IPv4MinimumSize, uint32(h.ID())
		if end == 0 && len(b) > 0xffff {
			end = len(b)
		}
	case version == header.IPv6Version && len(b) >= header.IPv6MinimumSize:
		h := header.IPv6(b)
		ip.src, ip.dst = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		class, ip.FlowLabel = h.TOS()
		ip.HopLimit, ip.protocol = h.HopLimit(), h.NextHeader()
		start, end = header.IPv6MinimumSize+ip.parseExtensions(b[header.IPv6MinimumSize:]), header.IPv6MinimumSize+int(h.PayloadLength())
		if h.PayloadLength() == 0 && len(b) > 0xffff {
			end = len(b)
		}
	}
	if start < header.IPv4MinimumSize || start > min(end, len(b)) {
		return network{}, false
	}
	ip.DSCP, ip.ecn = class>>2, ECN(class&3)
	ip.body, ip.whole = b[start:min(end, len(b))], end <= len(b)
	return ip, true
}

// parseExtensions returns the size of the IPv6 option headers at the start of b.
// It stops at a fragment header, which the reassembler reads.
func (ip *network) parseExtensions(b []byte) (size int) {
	const (
		unit               = 8
		hopByHop           = uint8(header.IPv6HopByHopOptionsExtHdrIdentifier)
		destinationOptions = uint8(header.IPv6DestinationOptionsExtHdrIdentifier)
	)
	for (ip.protocol == hopByHop || ip.protocol == destinationOptions) && size+unit <= len(b) {
		ip.protocol, ip.options = b[size], true
		size += unit + unit*int(b[size+1])
	}
	if ip.fragment = ip.protocol == header.IPv6FragmentHeader && size+unit <= len(b); ip.fragment {
		ip.id = header.IPv6Fragment(b[size:]).ID()
	}
	return size
}

// fragmentStart returns what a first fragment holds of its packet, and nothing for a later one.
func (ip *network) fragmentStart(packet []byte) []byte {
	switch {
	case ip.src.Is4() && header.IPv4(packet).FragmentOffset() == 0:
		return ip.body
	case !ip.src.Is4() && len(ip.body) >= header.IPv6FragmentHeaderSize && header.IPv6Fragment(ip.body).FragmentOffset() == 0:
		return ip.body[header.IPv6FragmentHeaderSize:]
	}
	return nil
}

func (ip *network) checksumValid() bool {
	var pseudo uint16
	if ip.protocol != protocolICMPv4 {
		pseudo = pseudoHeaderSum(ip.src, ip.dst, ip.protocol, len(ip.body))
	}
	return checksum.Checksum(ip.body, pseudo) == 0xffff
}

func pseudoHeaderSum(src, dst netip.Addr, protocol uint8, length int) uint16 {
	sum := uint32(protocol) + uint32(length)
	for _, addr := range [...]netip.Addr{src, dst} {
		// An IPv4 address maps to zeros and one word of ones, which add nothing.
		bytes := addr.As16()
		for i := 0; i < len(bytes); i += 2 {
			sum += uint32(binary.BigEndian.Uint16(bytes[i:]))
		}
	}
	return checksum.Combine(uint16(sum), uint16(sum>>16))
}

// quotedSize is the part of a TCP header that every ICMP error must quote.
const quotedSize = 8

func (s *Segment) parseQuoted(ip *network) {
	h := header.TCP(ip.body)
	s.Src, s.Dst = netip.AddrPortFrom(ip.src, h.SourcePort()), netip.AddrPortFrom(ip.dst, h.DestinationPort())
	s.Seq = seqnum.Value(h.SequenceNumber())
}

func (s *Segment) parseTCP(ip *network) bool {
	h := header.TCP(ip.body)
	if len(h) < header.TCPMinimumSize || h.DataOffset() < header.TCPMinimumSize || int(h.DataOffset()) > len(h) {
		return false
	}
	s.parseQuoted(ip)
	s.Marking, s.ECN, s.Foreign = ip.Marking, ip.ecn, ip.options
	s.Ack, s.Flags, s.Window, s.Urgent = seqnum.Value(h.AckNumber()), h.Flags(), h.WindowSize(), h.UrgentPointer()
	s.AE = h[header.TCPDataOffset]&1 != 0
	s.parse(h.Options())
	s.Payload = h.Payload()
	return true
}

func (p *Packet) parseTooBig(ip *network) bool {
	const icmpSize = 8
	if len(ip.body) < icmpSize {
		return false
	}
	switch v4, v6 := header.ICMPv4(ip.body), header.ICMPv6(ip.body); {
	case ip.protocol == protocolICMPv4 && v4.Type() == header.ICMPv4DstUnreachable && v4.Code() == header.ICMPv4FragmentationNeeded:
		p.MTU = int(v4.MTU())
	case ip.protocol == protocolICMPv6 && v6.Type() == header.ICMPv6PacketTooBig:
		p.MTU = int(min(v6.MTU(), 0xffff))
	default:
		return false
	}
	quoted, ok := parseNetwork(ip.body[icmpSize:])
	if !ok || quoted.protocol != protocolTCP || len(quoted.body) < quotedSize {
		return false
	}
	p.parseQuoted(&quoted)
	return true
}
