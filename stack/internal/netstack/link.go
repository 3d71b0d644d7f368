package netstack

import (
	"math/bits"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	gvisor "gvisor.dev/gvisor/pkg/tcpip/stack"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// linkMTU is no limit; the caller sizes the segments.
const linkMTU = 0xffff

// link is a netstack's only interface. gVisor writes to it only within a call
// of ours, so it just keeps the latest segment for that call to collect.
type link struct {
	dispatcher gvisor.NetworkDispatcher
	// mute discards what gVisor writes, and is then safe for any goroutine.
	mute    bool
	written wire.Segment
	writes  int
}

// deliverPacket hands gVisor an IP packet, which it takes.
func (l *link) deliverPacket(packet buffer.Buffer, is4 bool) {
	pkt := gvisor.NewPacketBuffer(gvisor.PacketBufferOptions{Payload: packet})
	l.dispatcher.DeliverNetworkPacket(networkProtocol(is4), pkt)
	pkt.DecRef()
}

func networkProtocol(is4 bool) tcpip.NetworkProtocolNumber {
	if is4 {
		return header.IPv4ProtocolNumber
	}
	return header.IPv6ProtocolNumber
}

// WritePackets implements gvisor.LinkEndpoint, as do the methods below.
func (l *link) WritePackets(packets gvisor.PacketBufferList) (int, tcpip.Error) {
	for _, pkt := range packets.AsSlice() {
		if !l.mute && pkt.TransportProtocolNumber == header.TCPProtocolNumber &&
			l.written.ParseHeaders(pkt.NetworkHeader().Slice(), pkt.TransportHeader().Slice()) {
			l.writes++
		}
	}
	return packets.Len(), nil
}

func (*link) Capabilities() gvisor.LinkEndpointCapabilities {
	return gvisor.CapabilityRXChecksumOffload | gvisor.CapabilityTXChecksumOffload
}

func (l *link) Attach(d gvisor.NetworkDispatcher)     { l.dispatcher = d }
func (l *link) IsAttached() bool                      { return l.dispatcher != nil }
func (*link) MTU() uint32                             { return linkMTU }
func (*link) SetMTU(uint32)                           {}
func (*link) MaxHeaderLength() uint16                 { return 0 }
func (*link) LinkAddress() tcpip.LinkAddress          { return "" }
func (*link) SetLinkAddress(tcpip.LinkAddress)        {}
func (*link) ARPHardwareType() header.ARPHardwareType { return header.ARPHardwareNone }
func (*link) AddHeader(*gvisor.PacketBuffer)          {}
func (*link) ParseHeader(*gvisor.PacketBuffer) bool   { return true }
func (*link) Wait()                                   {}
func (*link) Close()                                  {}
func (*link) SetOnCloseAction(func())                 {}

// Inbox is a buffer to read frames into, which gVisor can share.
type Inbox struct{ view *buffer.View }

// spareSize is the payload of an offloaded packet.
const spareSize = int(cc.MaxBurst)

// NewInbox returns a buffer for one frame of any size.
func NewInbox() *Inbox { return &Inbox{buffer.NewViewSize(spareSize + wire.MaxFrameSize)} }

// Bytes returns the buffer. It is free again when Deliver returns.
func (in *Inbox) Bytes() []byte { return in.view.AsSlice()[spareSize:] }

// Spare returns a second buffer, for a payload that must outlast the next frame.
func (in *Inbox) Spare() []byte { return in.view.AsSlice()[:spareSize] }

// lend returns payload as a buffer, without a copy if it lies in the inbox.
func (in *Inbox) lend(payload []byte) buffer.Buffer {
	all := in.view.AsSlice()
	offset := cap(all) - cap(payload)
	if len(payload) == 0 || offset < 0 || offset >= len(all) || &all[offset] != &payload[0] {
		return copyTightly(payload)
	}
	view := in.view.Clone()
	view.TrimFront(offset)
	view.CapLength(len(payload))
	return buffer.MakeWithView(view)
}

// copyTightly copies b in pieces that fill gVisor's chunks, which come in
// powers of two. In one piece it could take twice its size.
func copyTightly(b []byte) buffer.Buffer {
	const worthSplitting = 2048
	var all buffer.Buffer
	for len(b) > 0 {
		n := len(b)
		if n > worthSplitting {
			n = 1 << (bits.Len(uint(n)) - 1)
		}
		piece := buffer.MakeWithData(b[:n])
		all.Merge(&piece)
		b = b[n:]
	}
	return all
}
