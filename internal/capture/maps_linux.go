package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/longhaul-proxy/longhaul/internal/wire"
)

// ErrMissed means that a connection can no longer be claimed: a copy of its SYN
// has gone direct, or its record was pushed out by newer ones.
var ErrMissed = errors.New("the SYN waited too long for the proxy")

// SetPrefixes replaces the remote prefixes whose SYNs are captured. Those in
// both the old set and the new are captured throughout.
func (c *Capture) SetPrefixes(prefixes []netip.Prefix) error {
	c.prefixMu.Lock()
	defer c.prefixMu.Unlock()
	wanted := make(map[netip.Prefix]struct{}, len(prefixes))
	for _, prefix := range prefixes {
		prefix = prefix.Masked()
		wanted[prefix] = struct{}{}
		if _, ok := c.prefixes[prefix]; ok {
			continue
		}
		if err := c.objects.Prefixes.Put(prefixKey(prefix), uint8(1)); err != nil {
			return fmt.Errorf("add %s to the kernel's table of at most %d prefixes: %w", prefix, c.objects.Prefixes.MaxEntries(), err)
		}
		c.prefixes[prefix] = struct{}{}
	}
	for prefix := range c.prefixes {
		if _, ok := wanted[prefix]; ok {
			continue
		}
		if err := c.objects.Prefixes.Delete(prefixKey(prefix)); err != nil {
			return fmt.Errorf("remove %s from the kernel's table: %w", prefix, err)
		}
		delete(c.prefixes, prefix)
	}
	return nil
}

// Claim captures the rest of the connection whose SYN was just read, and
// returns the interface that it crosses.
func (c *Capture) Claim(id wire.FlowID) (Interface, error) {
	key := flowKey(id)
	var path tcPath
	switch err := c.objects.Offers.Lookup(key, &path); {
	case errors.Is(err, ebpf.ErrKeyNotExist), err == nil && path.Bypassed != 0:
		return Interface{}, ErrMissed
	case err != nil:
		return Interface{}, err
	}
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
func (c *Capture) Adopt(id wire.FlowID, on Interface) error {
	return c.objects.Flows.Update(flowKey(id), &tcPath{Out: on.crossing(), In: on.crossing()}, ebpf.UpdateNoExist)
}

func (i Interface) crossing() tcCrossing {
	crossing := tcCrossing{Ifindex: uint32(i.index)}
	if i.ethernet {
		crossing.Ethernet = 1
	}
	return crossing
}

// moveArrivals keeps the applications within reach when an interface is made
// again. Their next packets then show the way out.
func (c *Capture) moveArrivals(oldIndex int, to Interface) error {
	var key tcFlowKey
	var path tcPath
	flows := c.objects.Flows.Iterate()
	for flows.Next(&key, &path) {
		if int(path.In.Ifindex) != oldIndex {
			continue
		}
		path.In.Ifindex, path.In.Ethernet = to.crossing().Ifindex, to.crossing().Ethernet
		if err := c.objects.Flows.Update(&key, &path, ebpf.UpdateExist); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("move a flow to the new interface: %w", err)
		}
	}
	return flows.Err()
}

// Release lets a connection's packets go direct from now on.
func (c *Capture) Release(id wire.FlowID) error { return c.objects.Flows.Delete(flowKey(id)) }

func flowKey(id wire.FlowID) *tcFlowKey {
	return &tcFlowKey{
		Local: address(id.Local.Addr()), Remote: address(id.Remote.Addr()),
		LocalPort: networkOrder(id.Local.Port()), RemotePort: networkOrder(id.Remote.Port()),
	}
}

func prefixKey(prefix netip.Prefix) *tcPrefix {
	const versionBits = 32
	return &tcPrefix{Length: uint32(versionBits + prefix.Bits()), Address: address(prefix.Addr())}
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
