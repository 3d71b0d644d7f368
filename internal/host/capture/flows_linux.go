package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/longhaul-proxy/longhaul/stack"
)

// ErrMissed means that a connection can no longer be claimed: a copy of its SYN
// has gone direct, or its record was pushed out by newer ones.
var ErrMissed = errors.New("the SYN waited too long for the proxy")

// Claim captures the rest of the connection whose SYN was just read, and
// returns the interface that it crosses.
func (c *Capture) Claim(id stack.FlowID, ticket Ticket) (Interface, error) {
	key := flowKey(id)
	var path tcPath
	switch err := c.objects.Offers.Lookup(key, &path); {
	case errors.Is(err, ebpf.ErrKeyNotExist), err == nil && path.Bypassed:
		return Interface{}, ErrMissed
	case err != nil:
		return Interface{}, err
	}
	path.Ticket = uint32(ticket)
	for _, i := range c.Interfaces() {
		if i.index == int(path.Out.Ifindex) {
			if err := c.objects.Flows.Put(key, &path); err != nil {
				return Interface{}, err
			}
			_ = c.objects.Offers.Delete(key) // it may have been pushed out already
			return i, nil
		}
	}
	return Interface{}, ErrMissed
}

// Adopt captures a connection that is already open.
func (c *Capture) Adopt(id stack.FlowID, on Interface, ticket Ticket) error {
	crossing := tcCrossing{Ifindex: uint32(on.index)}
	path := tcPath{Out: crossing, In: crossing, OwnHash: max(rand.Uint32(), 1), Ticket: uint32(ticket), Synchronized: true}
	return c.objects.Flows.Update(flowKey(id), &path, ebpf.UpdateNoExist)
}

// moveArrivals keeps the applications within reach when an interface is made
// again, or a port leaves its bridge. Their next packets then show the way out.
func (c *Capture) moveArrivals(from, to int) error {
	var key tcFlowKey
	var path tcPath
	flows := c.objects.Flows.Iterate()
	for flows.Next(&key, &path) {
		if int(path.In.Ifindex) != from {
			continue
		}
		path.In.Ifindex = uint32(to)
		if err := c.objects.Flows.Update(&key, &path, ebpf.UpdateExist); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("move a flow to the new interface: %w", err)
		}
	}
	return flows.Err()
}

// Forget drops all that the kernel holds of a claimed connection that is over.
func (c *Capture) Forget(id stack.FlowID) error {
	key := flowKey(id)
	// The tc programs may have seen its end themselves.
	_, _ = c.objects.Watched.Delete(key), c.objects.Openings.Delete(key)
	return c.objects.Flows.Delete(key)
}

// Release lets a claimed connection's packets go direct from now on. Those that wait
// in the devices' queues can still be written back.
func (c *Capture) Release(id stack.FlowID) error {
	key := flowKey(id)
	var path tcPath
	if err := c.objects.Flows.Lookup(key, &path); err != nil {
		return err
	}
	return errors.Join(c.objects.Offers.Put(key, &path), c.objects.Flows.Delete(key))
}

func flowKey(id stack.FlowID) *tcFlowKey {
	return &tcFlowKey{
		Local: address(id.Local.Addr()), Remote: address(id.Remote.Addr()),
		LocalPort: networkOrder(id.Local.Port()), RemotePort: networkOrder(id.Remote.Port()),
	}
}

func address(addr netip.Addr) tcAddress {
	if !addr.Is4() {
		return tcAddress{Version: 6, Bytes: addr.As16()}
	}
	a, bytes := tcAddress{Version: 4}, addr.As4()
	copy(a.Bytes[:], bytes[:])
	return a
}

func networkOrder(port uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(port >> 8), byte(port)})
}

func (k *tcFlowKey) id() stack.FlowID {
	return stack.FlowID{
		Local:  netip.AddrPortFrom(k.Local.addr(), networkOrder(k.LocalPort)),
		Remote: netip.AddrPortFrom(k.Remote.addr(), networkOrder(k.RemotePort)),
	}
}

func (a *tcAddress) addr() netip.Addr {
	if a.Version == 4 {
		return netip.AddrFrom4([4]byte(a.Bytes[:]))
	}
	return netip.AddrFrom16(a.Bytes)
}
