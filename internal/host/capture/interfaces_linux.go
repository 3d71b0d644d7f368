package capture

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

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

const (
	lockPrefix = "@longhaul/"
	// pursuitLock before an interface's name makes that of the lock which a pursuit holds.
	pursuitLock = "pursuit/"
)

// lockInterface keeps a second proxy off an interface. An abstract socket name
// belongs to the network namespace, as the interface does, and dies with us.
func lockInterface(name string) (io.Closer, error) {
	lock, err := net.ListenPacket("unixgram", lockPrefix+name)
	if errors.Is(err, unix.EADDRINUSE) {
		return nil, fmt.Errorf("another longhaul is already running on interface %s", name)
	}
	return lock, err
}

// isLocked reports whether a proxy runs on the interface. It does not get in the way of one that starts.
func isLocked(name string) bool {
	conn, err := net.Dial("unixgram", lockPrefix+name)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
