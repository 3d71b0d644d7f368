// Package netstack terminates connections in a gVisor netstack.
//
// gVisor keeps each connection's state, checks and reassembles what arrives,
// answers resets and stray SYNs, and writes the headers of what leaves. It is
// never given data to send: its loss recovery cannot carry a large window, so
// package sender decides that, and the payload joins the header at the link.
//
// Everything runs on the caller's goroutine and the caller's clock. A Stack and
// its endpoints must not be used concurrently.
package netstack

import (
	"errors"
	"fmt"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv6"
	gvisor "gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"

	"github.com/longhaul-proxy/longhaul/cc"
)

// MaxWindow is the largest receive window that a caller may offer.
const MaxWindow cc.Bytes = 256 << 20

// receiveBuffer makes gVisor's own window, which is half the free buffer,
// contain any that the caller offers. It is a bound and allocates nothing.
const receiveBuffer = 4 * int(MaxWindow)

const nicID = 1

// Stack is a netstack that answers for any address.
type Stack struct {
	netstack *gvisor.Stack
	link     *link
	clock    *clock
	layout   layout
	inbox    *Inbox
	protocol segmentQueuer
	headers  []byte
}

// New returns a stack that borrows, rather than copies, payloads in inbox.
func New(inbox *Inbox) (*Stack, error) {
	layout, err := endpointLayout()
	if err != nil {
		return nil, err
	}
	return &Stack{link: &link{}, clock: &clock{}, layout: layout, inbox: inbox}, nil
}

// start makes gVisor's stack when it is first needed. Each has a goroutine for every
// processor, which would add up over the idle loops of a large machine.
func (s *Stack) start() error {
	if s.netstack != nil {
		return nil
	}
	netstack, err := newNetstack(s.link, s.clock)
	if err != nil {
		return err
	}
	if s.protocol, err = tcpQueuer(netstack); err != nil {
		netstack.Destroy()
		return err
	}
	buffers := tcpip.TCPReceiveBufferSizeRangeOption{Min: tcp.MinBufferSize, Default: receiveBuffer, Max: receiveBuffer}
	withoutRACK := tcpip.TCPRecovery(0)
	for _, option := range []tcpip.SettableTransportProtocolOption{&buffers, &withoutRACK} {
		if err := netstack.SetTransportProtocolOption(tcp.ProtocolNumber, option); err != nil {
			netstack.Destroy()
			return fmt.Errorf("set %T: %w", option, asError(err))
		}
	}
	s.netstack = netstack
	return nil
}

// newNetstack takes a nil clock for the real one.
func newNetstack(l *link, c tcpip.Clock) (*gvisor.Stack, error) {
	s := gvisor.New(gvisor.Options{
		NetworkProtocols:   []gvisor.NetworkProtocolFactory{ipv4.NewProtocol, ipv6.NewProtocol},
		TransportProtocols: []gvisor.TransportProtocolFactory{tcp.NewProtocol},
		Clock:              c,
	})
	if err := errors.Join(
		asError(s.CreateNIC(nicID, l)), asError(s.SetPromiscuousMode(nicID, true)), asError(s.SetSpoofing(nicID, true)),
	); err != nil {
		s.Destroy()
		return nil, fmt.Errorf("set up the netstack: %w", err)
	}
	s.SetRouteTable([]tcpip.Route{{Destination: header.IPv4EmptySubnet, NIC: nicID}, {Destination: header.IPv6EmptySubnet, NIC: nicID}})
	return s, nil
}

// Close frees the stack, whose endpoints must be closed.
func (s *Stack) Close() {
	if s.netstack != nil {
		s.netstack.Destroy()
	}
}

func asError(err tcpip.Error) error {
	if err == nil {
		return nil
	}
	return errors.New(err.String())
}

// clock shows gVisor the caller's time. Its timers never fire: those of the
// handshake are stopped as they start, and the rest belong to gVisor's sender.
type clock struct{ now cc.Time }

// advance never goes back.
func (c *clock) advance(now cc.Time) { c.now = max(c.now, now) }

func (c *clock) Now() time.Time { return time.Unix(0, int64(c.now)) }

func (c *clock) NowMonotonic() tcpip.MonotonicTime {
	return tcpip.MonotonicTime{}.Add(time.Duration(c.now))
}

func (*clock) AfterFunc(time.Duration, func()) tcpip.Timer { return inertTimer{} }

type inertTimer struct{}

func (inertTimer) Stop() bool          { return true }
func (inertTimer) Reset(time.Duration) {}
