package netstack

import (
	"errors"
	"fmt"
	"io"
	"net/netip"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/seqnum"
	gvisor "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/stack/internal/wire"
)

// Handshake is the outcome of a handshake in which we stood in for Self.
type Handshake struct {
	Self, Peer       netip.AddrPort
	SelfISN, PeerISN seqnum.Value
	SACK             bool
	// Timestamps keeps room for that option in headers. The caller sets its values.
	Timestamps bool
}

// Endpoint is one established connection. It learns of the peer's FIN but never
// of ours, since gVisor stops sending SACK blocks once it has closed its half.
type Endpoint struct {
	stack      *Stack
	ep         *tcp.Endpoint
	graft      graft
	self, peer netip.AddrPort
	latest     latestHeader
	queue      waiter.Queue
	// unread has arrived in order, and waits for Read.
	unread cc.Bytes
	reader tcpip.LimitedWriter
}

// Establish returns an endpoint in the state that the handshake has reached.
// Like TCP_REPAIR it sends nothing: the handshake is replayed to gVisor here.
func (s *Stack) Establish(now cc.Time, h Handshake) (*Endpoint, error) {
	if err := s.start(); err != nil {
		return nil, err
	}
	s.clock.advance(now)
	e := &Endpoint{stack: s, self: h.Self, peer: h.Peer}
	created, err := s.netstack.NewEndpoint(tcp.ProtocolNumber, networkProtocol(h.Self.Addr().Is4()), &e.queue)
	if err != nil {
		return nil, fmt.Errorf("create an endpoint: %w", asError(err))
	}
	e.ep = created.(*tcp.Endpoint)
	if err := e.replay(h); err != nil {
		e.Close()
		return nil, fmt.Errorf("establish an endpoint: %w", err)
	}
	e.graft = s.layout.graft(e.ep)
	// The first segment after the handshake opens gVisor's window to its full size.
	if _, ok := e.Header(now, wire.ACK, h.SelfISN+1); !ok {
		e.Close()
		return nil, errors.New("establish an endpoint: it cannot send")
	}
	return e, nil
}

func (e *Endpoint) replay(h Handshake) error {
	// Naming the local end, rather than binding it, lets flows share a port.
	id := &e.ep.ID
	id.LocalAddress, id.LocalPort = tcpip.AddrFromSlice(h.Self.Addr().AsSlice()), h.Self.Port()
	err := e.ep.Connect(tcpip.FullAddress{NIC: nicID, Addr: tcpip.AddrFromSlice(h.Peer.Addr().AsSlice()), Port: h.Peer.Port()})
	if _, started := err.(*tcpip.ErrConnectStarted); !started {
		return fmt.Errorf("connect: %v", err)
	}
	synAck := e.inbound(wire.SYN|wire.ACK, h.PeerISN, e.stack.link.written.Seq+1)
	synAck.Options = wire.Options{
		MSS: header.TCPDefaultMSS, Scales: true, SACKPermitted: h.SACK, Timestamped: h.Timestamps,
	}
	runInline(e.ep, func() { e.enqueue(&synAck, buffer.Buffer{}) }, handleConnecting)
	if state := e.ep.EndpointState(); state != tcp.StateEstablished {
		return fmt.Errorf("the handshake left it in state %s", state)
	}
	return nil
}

func (e *Endpoint) inbound(flags wire.Flags, seq, ack seqnum.Value) wire.Segment {
	return wire.Segment{Src: e.peer, Dst: e.self, Marking: wire.Marking{HopLimit: 1}, Flags: flags, Seq: seq, Ack: ack}
}

// enqueue queues a segment at the endpoint, and takes payload. It skips gVisor's
// IP layer, whose checks and look-up the caller has made.
func (e *Endpoint) enqueue(seg *wire.Segment, payload buffer.Buffer) {
	s, addr := e.stack, e.self.Addr()
	// The headers get a chunk of their own, because gVisor copies a shared
	// chunk whole when it looks at a header.
	s.headers = seg.AppendHeaders(s.headers[:0], int(payload.Size()))
	packet := buffer.MakeWithData(s.headers)
	packet.Merge(&payload)
	pkt := gvisor.NewPacketBuffer(gvisor.PacketBufferOptions{Payload: packet})
	defer pkt.DecRef()
	pkt.NetworkProtocolNumber, pkt.NICID, pkt.RXChecksumValidated = networkProtocol(addr.Is4()), nicID, true
	ipSize := wire.HeaderSize(addr) - header.TCPMinimumSize
	pkt.NetworkHeader().Consume(ipSize)
	pkt.TransportHeader().Consume(len(s.headers) - ipSize)
	s.protocol.QueuePacket(e.ep, e.ep.ID, pkt)
}

// Verdict is what became of a segment.
type Verdict int

// The verdicts.
const (
	Silent Verdict = iota
	Answer         // gVisor wants an acknowledgment sent now
	Reset          // the peer has reset the connection, and the endpoint is dead
)

// ReadStep is how much is worth copying at once, when a filled hole has made a whole
// window readable.
const ReadStep cc.Bytes = 256 << 10

// Deliver hands gVisor a segment, whose acknowledgment the caller has dealt with. It
// writes what that makes readable to sink, but leaves the most of a large amount to Read.
func (e *Endpoint) Deliver(now cc.Time, flags wire.Flags, seq seqnum.Value, payload []byte, sink io.Writer) Verdict {
	s := e.stack
	s.clock.advance(now)
	var data buffer.Buffer
	expected := e.graft.receiverState.RcvNxt
	step := cc.Bytes(len(payload))
	if seq == expected && e.unread == 0 {
		data, step = s.inbox.lend(payload), max(step, ReadStep) // it is read out again below
	} else {
		data = copyTightly(payload)
	}
	if seq == expected {
		// The caller chooses when to acknowledge data, so spare gVisor the work.
		e.graft.senderState.MaxSentAck = seq.Add(seqnum.Size(len(payload)))
	}
	seg, writes := e.inbound(flags, seq, e.graft.senderState.SndNxt), s.link.writes
	runInline(e.ep, func() { e.enqueue(&seg, data) }, handleConnected)

	if state := e.ep.EndpointState(); state != tcp.StateEstablished && state != tcp.StateCloseWait {
		return Reset
	}
	if len(payload) > 0 {
		e.unread += cc.Bytes(expected.Size(e.graft.receiverState.RcvNxt))
		e.Read(sink, step)
	}
	if s.link.writes != writes {
		return Answer
	}
	return Silent
}

// Unread returns how much has arrived in order and not been read. A reset discards it.
func (e *Endpoint) Unread() cc.Bytes { return e.unread }

// Read writes up to n bytes of that to sink, which must take them all.
func (e *Endpoint) Read(sink io.Writer, n cc.Bytes) {
	if n = min(n, e.unread); n > 0 {
		e.reader = tcpip.LimitedWriter{W: sink, N: int64(n)}
		result, _ := e.ep.Read(&e.reader, tcpip.ReadOptions{}) // with data queued, only sink could fail
		e.unread -= cc.Bytes(result.Count)
	}
}

// Header returns gVisor's header for a segment at seq, with the acknowledgment
// and SACK blocks. It is the caller's until the stack's next call.
func (e *Endpoint) Header(now cc.Time, flags wire.Flags, seq seqnum.Value) (*wire.Segment, bool) {
	l := e.stack.link
	e.stack.clock.advance(now)
	if state := e.ep.EndpointState(); state != tcp.StateEstablished && state != tcp.StateCloseWait {
		return nil, false
	}
	// gVisor's sender is kept believing that nothing is outstanding.
	e.graft.senderState.SndUna, e.graft.senderState.SndNxt = seq, seq
	if rcvNxt := e.graft.receiverState.RcvNxt; e.graft.sack.NumBlocks == 0 && e.latest.serves(rcvNxt) {
		l.written = wire.Segment{Src: e.self, Dst: e.peer, Flags: flags, Seq: seq, Ack: rcvNxt, Options: wire.Options{Timestamped: e.latest.timestamped}}
		return &l.written, true
	}
	e.ep.LockUser()
	defer e.ep.UnlockUser()
	writes := l.writes
	if e.graft.emit(flags, seq) != nil || l.writes == writes {
		return nil, false
	}
	e.latest = latestHeader{written: true, timestamped: l.written.Timestamped, ack: l.written.Ack}
	return &l.written, true
}

// latestHeader is what gVisor last wrote. While it has no SACK blocks to add, its next
// header would differ only in the flags and numbers, so it need not be asked.
type latestHeader struct {
	written, timestamped bool
	ack                  seqnum.Value
}

// serves is false now and then, since gVisor sizes its own window only as it writes a header.
func (h *latestHeader) serves(rcvNxt seqnum.Value) bool {
	const windowUsed = 1 << 20
	return h.written && h.ack.Size(rcvNxt) < windowUsed
}

// Holds reports whether block is within a SACK block that gVisor would send.
func (e *Endpoint) Holds(block wire.Block) bool {
	for _, held := range e.graft.sack.Blocks[:e.graft.sack.NumBlocks] {
		if held.Contains(block) {
			return true
		}
	}
	return false
}

// Reordered returns about how much memory waits behind holes in the stream.
func (e *Endpoint) Reordered() cc.Bytes {
	// gVisor counts payloads and structures, but not the slack in its chunks.
	return cc.Bytes(e.graft.receiverState.PendingBufUsed) * 5 / 4
}

// Close frees the endpoint. Nothing reaches the peer.
func (e *Endpoint) Close() {
	e.ep.Abort()
	e.ep.Close()
}
