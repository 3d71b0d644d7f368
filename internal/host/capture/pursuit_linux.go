package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/longhaul-proxy/longhaul/stack"
)

// A route can move a split flow to an interface that is not ours, while the proxy holds
// bytes that it has acknowledged. To deliver those it must hear the ends. So that interface
// is hooked too, for claimed flows alone, until they have left.

const (
	// mostMissing reports can wait. One that finds no room is made again.
	mostMissing = 256
	// pursuitPatience is how long an interface stays hooked with no flow on it.
	pursuitPatience = 3 * time.Second
)

// PursuitObserver is told how the search for missing flows goes.
type PursuitObserver interface {
	// Hooked says that flows which moved to the interface reach the proxy again.
	Hooked(name string)
	// Found says that these flows cross such an interface. It is said until they are released.
	Found([]stack.FlowID)
	// Failed says that the interface could not be hooked, or unhooked.
	Failed(name string, err error)
}

type pursuit struct {
	uplink
	lock io.Closer
	// neededAt is when a flow was last found on it, or looked for there.
	neededAt time.Time
}

func (p *pursuit) carries(path *tcPath) bool {
	return int(path.Out.Ifindex) == p.index || int(path.In.Ifindex) == p.index || p.ports[int(path.In.Ifindex)] != nil
}

// Missing has Pursue look for a claimed flow whose packets no longer come. It does not block.
func (c *Capture) Missing(id stack.FlowID) {
	select {
	case c.missing <- id:
	default:
	}
}

// Pursue hooks the interfaces to which missing flows have moved, until ctx ends.
func (c *Capture) Pursue(ctx context.Context, observer PursuitObserver) {
	var review <-chan time.Time // nil while nothing is pursued
	for pursuing := false; ; {
		if pursuing && review == nil {
			review = time.After(checkInterval)
		}
		select {
		case <-ctx.Done():
			return
		case id := <-c.missing:
			for _, link := range c.detoursOf(id) {
				switch began, err := c.pursueOn(link); {
				case err != nil:
					observer.Failed(link.Attrs().Name, err)
				case began:
					pursuing = true
					observer.Hooked(link.Attrs().Name)
				}
			}
		case <-review:
			observer.Found(c.pursuedFlows())
			review, pursuing = nil, c.reviewPursuits(observer)
		}
	}
}

// detoursOf returns the interfaces, other than ours, that a claimed flow's route now has.
func (c *Capture) detoursOf(id stack.FlowID) (links []netlink.Link) {
	var path tcPath
	if c.objects.Flows.Lookup(flowKey(id), &path) != nil {
		return nil // it has closed
	}
	// A bridge, bond or VRF above the flow's last interface is no other way.
	var master int
	if last, err := netlink.LinkByIndex(int(path.Out.Ifindex)); err == nil {
		master = last.Attrs().MasterIndex
	}
	for _, index := range routeInterfaces(id, path.Out.Mark) {
		if index == master || slices.ContainsFunc(c.Interfaces(), func(i Interface) bool { return i.index == index }) {
			continue
		}
		if link, err := netlink.LinkByIndex(index); err == nil && link.Attrs().Flags&net.FlagLoopback == 0 {
			links = append(links, link)
		}
	}
	return links
}

// routeInterfaces returns the indexes of those in the route that a flow's packets match.
func routeInterfaces(id stack.FlowID, mark uint32) (indexes []int) {
	local, remote := id.Local.Addr().AsSlice(), id.Remote.Addr().AsSlice()
	options := netlink.RouteGetOptions{SrcAddr: local, Mark: mark, FIBMatch: true}
	// On a gateway, the packets come in by the way that leads to their source.
	const loopback = 1
	if back, err := netlink.RouteGet(local); err == nil && len(back) > 0 && back[0].LinkIndex != loopback {
		options.IifIndex = back[0].LinkIndex
	}
	routes, err := netlink.RouteGetWithOptions(remote, &options)
	if err != nil { // NAT may have given it a source that the host cannot route from
		routes, _ = netlink.RouteGetWithOptions(remote, &netlink.RouteGetOptions{Mark: mark, FIBMatch: true})
	}
	for _, route := range routes {
		if route.LinkIndex != 0 {
			indexes = append(indexes, route.LinkIndex)
		}
		for _, hop := range route.MultiPath {
			indexes = append(indexes, hop.LinkIndex)
		}
	}
	return indexes
}

// pursueOn hooks an interface, unless that has been done.
func (c *Capture) pursueOn(link netlink.Link) (began bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.pursuits[link.Attrs().Index]; p != nil {
		p.neededAt = time.Now()
		return false, nil
	}
	// The programs would take packets there that the proxy could not send on.
	if found, err := surveyLink(link); err != nil || found.obstacle != nil {
		return false, errors.Join(err, found.obstacle.asError())
	}
	p := &pursuit{uplink: uplink{Interface: Interface{Name: link.Attrs().Name}, ports: map[int]*port{}, pursued: true}, neededAt: time.Now()}
	if p.lock, err = lockInterface(p.Name); err != nil {
		return false, err
	}
	if _, err = c.tend(&p.uplink); err != nil || p.Obstacle != nil || p.station == nil {
		return false, errors.Join(err, p.Obstacle.asError(), c.endPursuit(p))
	}
	c.pursuits[p.index] = p
	return true, nil
}

// pursuedFlows returns those whose latest packets crossed a pursued interface.
func (c *Capture) pursuedFlows() (ids []stack.FlowID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var key tcFlowKey
	var path tcPath
	for flows := c.objects.Flows.Iterate(); flows.Next(&key, &path); {
		for _, p := range c.pursuits {
			if p.carries(&path) {
				ids, p.neededAt = append(ids, key.id()), time.Now()
			}
		}
	}
	return ids
}

// reviewPursuits ends those that are no longer needed, and reports whether any is left.
// It also ends one whose hooks were lost, so that a flow which is still missing starts afresh.
func (c *Capture) reviewPursuits(observer PursuitObserver) (pursuing bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for index, p := range c.pursuits {
		if time.Since(p.neededAt) < pursuitPatience {
			if bypassed, err := c.tend(&p.uplink); !bypassed && err == nil && p.station != nil {
				continue
			}
		}
		delete(c.pursuits, index)
		if err := c.endPursuit(p); err != nil {
			observer.Failed(p.Name, fmt.Errorf("remove the hooks: %w", err))
		}
	}
	return len(c.pursuits) > 0
}

// endPursuit unhooks an interface. Its settings stay, since a sweep may yet go out by it.
func (c *Capture) endPursuit(p *pursuit) error {
	err := errors.Join(c.vacate(&p.uplink), p.lock.Close())
	if link, gone := netlink.LinkByIndex(p.index); gone == nil {
		err = errors.Join(err, c.allowSending(link))
	}
	return err
}
