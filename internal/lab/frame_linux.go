package lab

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/checksum"
	"gvisor.dev/gvisor/pkg/tcpip/header"
)

// The layout of struct virtio_net_hdr.
const (
	virtioFlags      = 0
	virtioGSOType    = 1
	virtioHeaderLen  = 2
	virtioGSOSize    = 4
	virtioCsumStart  = 6
	virtioCsumOffset = 8
	virtioLen        = 10

	maxFrame = virtioLen + header.IPv6MinimumSize + 1<<16
)

// frame is what a TUN carries: a virtio header, then an IP packet. An offloaded
// one stands for several TCP segments that share its headers.
type frame []byte

func (f frame) packet() Packet { return Packet(f[virtioLen:]) }

func (f frame) field(at int) int { return int(binary.NativeEndian.Uint16(f[at:])) }

func (f frame) setField(at, value int) { binary.NativeEndian.PutUint16(f[at:], uint16(value)) }

func (f frame) offloaded() bool { return f[virtioGSOType] != unix.VIRTIO_NET_HDR_GSO_NONE }

func (f frame) partialChecksum() bool { return f[virtioFlags]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 }

// tcpStart returns the offset of TCP within an offloaded packet.
func (f frame) tcpStart() int {
	if f.partialChecksum() {
		return f.field(virtioCsumStart) // right even past IPv6 extension headers
	}
	return f.packet().ipHeaderLen()
}

// shape returns how long the headers are that each wire segment repeats, and how
// much of the rest goes in each. A plain packet counts as one segment of payload.
func (f frame) shape() (headers, step int) {
	if !f.offloaded() {
		return 0, len(f.packet())
	}
	start := f.tcpStart()
	return start + int(header.TCP(f.packet()[start:]).DataOffset()), f.field(virtioGSOSize)
}

// cut returns the frame for a run of f's segments, as head followed by payload.
// The run covers bytes from to end of the packet. Head is built in buf, and may
// be changed.
func (f frame) cut(buf []byte, from, end int) (head frame, payload []byte) {
	p := f.packet()
	if !f.offloaded() {
		n := p.ipHeaderLen()
		return append(buf[:0], f[:virtioLen+n]...), p[n:]
	}
	headers, step := f.shape()
	head = append(buf[:0], f[:virtioLen+headers]...)
	if end-from == len(p)-headers {
		return head, p[from:]
	}

	start, length := f.tcpStart(), headers+end-from
	ip := head.packet()
	ip.setLength(length)
	tcp := header.TCP(ip[start:])
	tcp.SetSequenceNumber(tcp.SequenceNumber() + uint32(from-headers))
	flags := tcp.Flags()
	if from > headers {
		flags &^= header.TCPFlagCwr
	}
	if end < len(p) {
		flags &^= header.TCPFlagFin | header.TCPFlagPsh
	}
	tcp.SetFlags(uint8(flags))
	tcp.SetChecksum(ip.pseudoHeaderSum(length - start))

	head[virtioFlags] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM
	head.setField(virtioHeaderLen, headers)
	head.setField(virtioCsumStart, start)
	head.setField(virtioCsumOffset, header.TCPChecksumOffset)
	if end-from <= step {
		head[virtioGSOType] = unix.VIRTIO_NET_HDR_GSO_NONE
		head.setField(virtioGSOSize, 0)
	}
	return head, p[from:end]
}

// segments returns f as a network card would put it on the wire: in frames of
// one segment each, with whole checksums that the receiver must verify.
func (f frame) segments() []frame {
	var wire []frame
	headers, step := f.shape()
	for from, size := headers, len(f.packet()); from < size; from += step {
		head, payload := f.cut(nil, from, min(from+step, size))
		wire = append(wire, append(head, payload...).finish())
	}
	return wire
}

func (f frame) finish() frame {
	if f.partialChecksum() {
		transport := f.packet()[f.field(virtioCsumStart):]
		sum := ^checksum.Checksum(transport, 0)
		if sum == 0 && f.packet().TCP() == nil {
			sum = 0xffff // to UDP, zero means none
		}
		checksum.Put(transport[f.field(virtioCsumOffset):], sum)
	}
	clear(f[:virtioLen])
	return f
}
