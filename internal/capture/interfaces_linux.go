package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Interface is a hooked WAN interface.
type Interface struct {
	Name     string
	MTU      int
	index    int
	ethernet bool
}

type hook struct {
	Interface
	attached io.Closer
}

func (h *hook) detach() error {
	if h.attached == nil {
		return nil
	}
	attached := h.attached
	h.attached = nil
	return attached.Close()
}

// Interfaces returns the hooked interfaces as they are now.
func (c *Capture) Interfaces() []Interface {
	c.mu.Lock()
	defer c.mu.Unlock()
	interfaces := make([]Interface, len(c.hooks))
	for i, h := range c.hooks {
		interfaces[i] = h.Interface
	}
	return interfaces
}

// FindInterfaces resolves names; none means the interfaces of the default routes.
func FindInterfaces(names []string) ([]netlink.Link, error) {
	if len(names) == 0 {
		return defaultInterfaces()
	}
	var links []netlink.Link
	for i, name := range names {
		link, err := netlink.LinkByName(name)
		switch {
		case err != nil:
			return nil, fmt.Errorf("interface %q: %w", name, err)
		case link.Attrs().Flags&net.FlagLoopback != 0:
			return nil, fmt.Errorf("interface %q is the loopback, not a way to the WAN", name)
		case !slices.Contains(names[:i], name):
			links = append(links, link)
		}
	}
	return links, nil
}

func defaultInterfaces() ([]netlink.Link, error) {
	routes, err := netlink.RouteList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return nil, fmt.Errorf("list the default routes: %w", err)
	}
	used := map[int]bool{}
	for _, route := range routes {
		if route.Dst != nil {
			if bits, _ := route.Dst.Mask.Size(); bits > 0 {
				continue
			}
		}
		used[route.LinkIndex] = true
		for _, hop := range route.MultiPath {
			used[hop.LinkIndex] = true
		}
	}
	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	links = slices.DeleteFunc(links, func(l netlink.Link) bool {
		return !used[l.Attrs().Index] || l.Attrs().Flags&net.FlagLoopback != 0
	})
	if len(links) == 0 {
		return nil, errors.New("there is no default route to find the WAN interface by: name the interface")
	}
	return links, nil
}

// Bypasses returns the name of the interface that the route to addr takes, if
// that is not one of ours.
func (c *Capture) Bypasses(addr netip.Addr) (string, bool) {
	routes, err := netlink.RouteGet(addr.AsSlice())
	if err != nil || len(routes) == 0 || slices.ContainsFunc(c.Interfaces(), func(i Interface) bool { return i.index == routes[0].LinkIndex }) {
		return "", false
	}
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	if err != nil || link.Attrs().Flags&net.FlagLoopback != 0 {
		return "", false
	}
	return link.Attrs().Name, true
}

// lockInterface keeps a second proxy off an interface. An abstract socket name
// belongs to the network namespace, as the interface does, and dies with us.
func lockInterface(name string) (io.Closer, error) {
	lock, err := net.ListenPacket("unixgram", "@longhaul/"+name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another longhaul is already running on interface %s", name)
	}
	return lock, err
}

func (c *Capture) attachHook(h *hook, link netlink.Link) error {
	attrs := link.Attrs()
	h.MTU, h.index, h.ethernet = attrs.MTU, attrs.Index, attrs.EncapType == "ether"
	ingress, egress := c.objects.BareIngress, c.objects.BareEgress
	if h.ethernet {
		ingress, egress = c.objects.EthernetIngress, c.objects.EthernetEgress
	}
	var err error
	if h.attached, err = c.attach(h.index, ingress, egress); err != nil {
		return fmt.Errorf("interface %s: %w", h.Name, err)
	}
	return nil
}

// Follow keeps up with the interfaces until ctx ends. One that is made again
// under its name, as a restarted tunnel is, is hooked again. changed is told
// of that, of a new MTU, and of any failure.
func (c *Capture) Follow(ctx context.Context, changed func(Interface, error)) {
	for ctx.Err() == nil {
		// The subscription ends if its socket overflows, and a new one lists all links.
		updates := make(chan netlink.LinkUpdate)
		round, cancel := context.WithCancel(ctx)
		if err := netlink.LinkSubscribeWithOptions(updates, round.Done(), netlink.LinkSubscribeOptions{ListExisting: true}); err != nil {
			changed(Interface{}, fmt.Errorf("watch the interfaces: %w", err))
			close(updates)
		}
		for update := range updates {
			if update.Header.Type != unix.RTM_NEWLINK {
				continue
			}
			if i, differs, err := c.update(update.Link); differs {
				changed(i, err)
			}
		}
		cancel()
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func (c *Capture) update(link netlink.Link) (_ Interface, differs bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	attrs := link.Attrs()
	for _, h := range c.hooks {
		if h.Name != attrs.Name || h.index == attrs.Index && h.MTU == attrs.MTU {
			continue
		}
		h.MTU = attrs.MTU
		if old := h.index; old != attrs.Index {
			err = errors.Join(h.detach(), c.attachHook(h, link))
			err = errors.Join(err, c.moveArrivals(old, h.Interface))
		}
		return h.Interface, true, err
	}
	return Interface{}, false, nil
}
