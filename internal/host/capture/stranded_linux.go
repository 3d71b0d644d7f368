package capture

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
)

// The proxy's packets go the way that the ends' last went. If that interface is down, and
// the ends' packets now take one without our hooks, nothing would show the new way. But
// the proxy may still hold bytes that it has acknowledged.

// stranded returns the indexes of the uplinks that are down or gone.
func (c *Capture) stranded() (indexes []uint32) {
	for _, u := range c.uplinks {
		if u.down {
			indexes = append(indexes, uint32(u.index))
		}
	}
	return indexes
}

// rescueStranded points those uplinks' flows at the interfaces that now have their routes.
// It reports whether any flow is still without one.
func (c *Capture) rescueStranded() (waiting bool) {
	down := c.stranded()
	if len(down) == 0 {
		return false
	}
	var key tcFlowKey
	var path tcPath
	ways := map[netip.Addr]netlink.Link{}
	for flows := c.objects.Flows.Iterate(); flows.Next(&key, &path); {
		if !slices.Contains(down, path.Out.Ifindex) {
			continue
		}
		remote := key.id().Remote.Addr()
		if _, known := ways[remote]; !known {
			ways[remote] = c.openWay(remote)
		}
		way := ways[remote]
		if way == nil || slices.Contains(down, uint32(way.Attrs().Index)) {
			waiting = true
			continue
		}
		c.redirect(&key, &path, way, slices.Contains(down, path.In.Ifindex))
	}
	return waiting
}

// rescue does the same for one flow, whose interface need not have been an uplink.
func (c *Capture) rescue(key *tcFlowKey, path *tcPath) {
	if !isDown(path.Out.Ifindex) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if way := c.openWay(key.id().Remote.Addr()); way != nil && isRunning(way) {
		c.redirect(key, path, way, isDown(path.In.Ifindex))
	}
}

func isDown(index uint32) bool {
	link, err := netlink.LinkByIndex(int(index))
	return isGone(err) || err == nil && !isRunning(link)
}

// redirect has a flow's packets for the peer leave by way. If arrivalsToo is set, those for
// the application seem to arrive on it.
func (c *Capture) redirect(key *tcFlowKey, path *tcPath, way netlink.Link, arrivalsToo bool) {
	path.Out.Ifindex, path.Out.AddressesKnown = uint32(way.Attrs().Index), 0
	if arrivalsToo {
		path.In.Ifindex = path.Out.Ifindex
		copy(path.In.Addresses[:], way.Attrs().HardwareAddr)
	}
	_ = c.objects.Flows.Update(key, path, ebpf.UpdateExist) // it may have closed
}

// openWay returns the interface by which the host reaches an address, made ready for the
// proxy's packets, or nil.
func (c *Capture) openWay(to netip.Addr) netlink.Link {
	routes, err := netlink.RouteGet(net.IP(to.AsSlice()))
	if err != nil || len(routes) == 0 {
		return nil
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil {
		return nil
	}
	if found, err := surveyLink(link); err != nil || found.obstacle != nil || c.allowSending(link) != nil {
		return nil
	}
	return link
}

// allowSending lets the proxy's packets cross an interface that may have none of our hooks.
func (c *Capture) allowSending(link netlink.Link) error {
	settings := linkSettings(link, link.Attrs().Index)
	settings.Pursued = true // so that hooks which come later offer no new connection there
	if err := c.objects.Interfaces.Update(settings.WanIfindex, &settings, ebpf.UpdateNoExist); !errors.Is(err, ebpf.ErrKeyExist) {
		return err
	}
	return nil
}
