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

var errOtherProxy = errors.New("another longhaul has hooked it")

// PursuitObserver is told how the search for missing flows goes.
type PursuitObserver interface {
	// Hooked says that another interface is hooked. Flows that moved to it reach the proxy again.
	Hooked()
	// Found says that these flows cross such an interface. It is said until they are released.
	Found(Interface, []stack.FlowID)
	// Failed says that the interface could not be hooked, or unhooked.
	Failed(name string, err error)
}

type pursuit struct {
	uplink
	lock io.Closer
	// sought holds the flows that were claimed when it began. If all traffic crosses the
	// interface, as it does one that is stacked on ours, later flows must not prolong it.
	sought map[tcFlowKey]bool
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
			key, path := flowKey(id), tcPath{}
			if c.objects.Flows.Lookup(key, &path) != nil {
				continue // it has closed
			}
			c.rescue(key, &path)
			for _, link := range c.detoursOf(id, &path) {
				switch began, err := c.pursueOn(link, key); {
				case err != nil:
					observer.Failed(link.Attrs().Name, err)
				case began:
					pursuing = true
					observer.Hooked()
				}
			}
		case <-review:
			for on, ids := range c.pursuedFlows() {
				observer.Found(on, ids)
			}
			review, pursuing = nil, c.reviewPursuits(observer)
		}
	}
}

// detoursOf returns the interfaces, other than ours, that a claimed flow's route now has.
func (c *Capture) detoursOf(id stack.FlowID, path *tcPath) (links []netlink.Link) {
	// A route by a bridge, bond or VRF above the flow's last interface has not moved.
	above := masters(int(path.Out.Ifindex))
	for _, index := range routeInterfaces(id, path.Out.Mark) {
		link, err := netlink.LinkByIndex(index)
		if err != nil || link.Attrs().Flags&net.FlagLoopback != 0 || slices.Contains(above, index) {
			continue
		}
		if !slices.ContainsFunc(c.Interfaces(), func(i Interface) bool { return i.index == index || i.Name == link.Attrs().Name }) {
			links = append(links, link)
		}
	}
	return links
}

// masters returns the index of an interface's master, of that one's master, and so on.
func masters(index int) []int {
	link, err := netlink.LinkByIndex(index)
	if err != nil || link.Attrs().MasterIndex == 0 {
		return nil
	}
	return append(masters(link.Attrs().MasterIndex), link.Attrs().MasterIndex)
}

// routeInterfaces returns the indexes of the interfaces by which a flow's packets may now leave.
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

// pursueOn hooks an interface for a missing flow, unless that has been done.
func (c *Capture) pursueOn(link netlink.Link, missing *tcFlowKey) (began bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p := c.pursuits[link.Attrs().Index]; p != nil {
		p.sought[*missing], p.neededAt = true, time.Now()
		return false, nil
	}
	// Behind an obstacle, hooks would take packets that the proxy could not send on.
	if found, err := surveyLink(link); err != nil || found.obstacle != nil {
		return false, errors.Join(err, found.obstacle.asError())
	}
	p := &pursuit{uplink: uplink{Interface: Interface{Name: link.Attrs().Name}, ports: map[int]*port{}, pursued: true}, neededAt: time.Now()}
	if p.lock, err = lockInterface(pursuitLock + p.Name); err != nil {
		return false, errOtherProxy
	}
	if isLocked(p.Name) {
		return false, errors.Join(errOtherProxy, p.lock.Close())
	}
	if _, err = c.tend(&p.uplink); err != nil || p.Obstacle != nil || p.station == nil {
		return false, errors.Join(err, p.Obstacle.asError(), c.endPursuit(p))
	}
	c.pursuits[p.index], p.sought = p, map[tcFlowKey]bool{}
	var key tcFlowKey
	var path tcPath
	for flows := c.objects.Flows.Iterate(); flows.Next(&key, &path); {
		p.sought[key] = true
	}
	return true, nil
}

// awaitPursuit gives another proxy's pursuit the time to make way. It does so once it
// sees that we have locked the interface.
func awaitPursuit(name string) {
	for end := time.Now().Add(pursuitPatience); isLocked(pursuitLock+name) && time.Now().Before(end); {
		time.Sleep(checkSpacing)
	}
}

// pursuedFlows returns, for each pursued interface, the flows whose latest packets crossed it.
func (c *Capture) pursuedFlows() map[Interface][]stack.FlowID {
	c.mu.Lock()
	defer c.mu.Unlock()
	found := map[Interface][]stack.FlowID{}
	var key tcFlowKey
	var path tcPath
	for flows := c.objects.Flows.Iterate(); flows.Next(&key, &path); {
		for _, p := range c.pursuits {
			if p.sought[key] && p.carries(&path) {
				found[p.Interface], p.neededAt = append(found[p.Interface], key.id()), time.Now()
			}
		}
	}
	return found
}

// reviewPursuits ends those that are no longer needed, and reports whether any is left.
// It also ends one whose hooks were lost, so that a flow which is still missing starts afresh,
// and one whose interface another proxy has started on.
func (c *Capture) reviewPursuits(observer PursuitObserver) (pursuing bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for index, p := range c.pursuits {
		if time.Since(p.neededAt) < pursuitPatience && !isLocked(p.Name) {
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

// endPursuit unhooks an interface. The proxy may still send by it, as a sweep needs to.
func (c *Capture) endPursuit(p *pursuit) error {
	err := errors.Join(c.vacate(&p.uplink), p.lock.Close())
	if link, gone := netlink.LinkByIndex(p.index); gone == nil {
		err = errors.Join(err, c.allowSending(link))
	}
	return err
}
