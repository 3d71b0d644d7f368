package capture

import (
	"errors"
	"io"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Interface is a WAN interface as capture last found it.
type Interface struct {
	Name string
	MTU  int
	// Obstacle is set while its new connections go direct.
	Obstacle *Obstacle
	// Fault is set while its hooks are lost. Its open flows wait for them.
	Fault error
	index int
}

// Interfaces returns the WAN interfaces in the order configured. The slice must not be changed.
func (c *Capture) Interfaces() []Interface { return *c.current.Load() }

// uplink is a WAN interface and our programs on it.
type uplink struct {
	Interface
	// station is nil while no interface has the name.
	station *station
	// down is set while it is gone too.
	down bool
	// pursued is set if it was not configured, and is hooked only for flows that moved to it.
	pursued bool
	// ports holds, by index, the ports of a bridge whose arrivals are taken beneath it.
	ports map[int]*port
}

type port struct {
	*station
	lock io.Closer
}

// tend brings an uplink's programs and settings into line with the interface
// that has its name now. It reports whether packets may have gone round them.
func (c *Capture) tend(u *uplink) (bypassed bool, err error) {
	link, err := netlink.LinkByName(u.Name)
	if isGone(err) && u.station != nil {
		link, err = netlink.LinkByIndex(u.index) // it may only have been renamed
	}
	if u.down = isGone(err) || err == nil && !isRunning(link); isGone(err) {
		return false, c.vacate(u)
	} else if err != nil {
		return false, err
	}
	if link.Attrs().Index != u.index || u.station == nil {
		bypassed = u.index != 0
		if err := c.occupy(u, link.Attrs().Index); err != nil {
			return bypassed, err
		}
	}
	u.MTU = link.Attrs().MTU
	found, err := surveyLink(link)
	if err != nil {
		return bypassed, err
	}

	restored, err := u.station.staff()
	lost := err != nil && u.station.staffed
	portRestored, portErr := c.tendPorts(u, found.ports)
	err = errors.Join(err, portErr)
	if u.Obstacle = found.obstacle; u.Obstacle == nil {
		u.Obstacle = asObstacle(u.Name, err)
	}
	settingsErr := c.putSettings(u, link, found, err != nil)
	if !lost {
		err = unlessOccupied(err)
	}
	return bypassed || restored || portRestored, errors.Join(err, settingsErr)
}

func isRunning(l netlink.Link) bool {
	return l.Attrs().Flags&net.FlagUp != 0 && l.Attrs().RawFlags&unix.IFF_LOWER_UP != 0
}

func isGone(err error) bool {
	_, gone := errors.AsType[netlink.LinkNotFoundError](err)
	return gone
}

// occupy moves an uplink to the interface with the given index.
func (c *Capture) occupy(u *uplink, index int) (err error) {
	if err := c.vacate(u); err != nil {
		return err
	}
	if u.index != 0 {
		if err := c.moveArrivals(u.index, index); err != nil {
			return err
		}
	}
	u.index = index
	u.station, err = newStation(c.mode.hooks(index),
		guard{post: ingressFirst, program: c.objects.IngressFirst},
		guard{post: egressLast, program: c.objects.EgressLast},
		guard{post: egressFirst, program: c.objects.EgressFirst})
	return err
}

// vacate takes our programs off an uplink and its ports.
func (c *Capture) vacate(u *uplink) error {
	if u.station == nil {
		return nil
	}
	_, err := c.tendPorts(u, nil)
	err = errors.Join(err, u.station.Close(), c.deleteSettings(u.index))
	u.station = nil
	return err
}

// tendPorts keeps our program on the given ports, and on no others.
func (c *Capture) tendPorts(u *uplink, links []netlink.Link) (restored bool, err error) {
	var errs []error
	for index, p := range u.ports {
		if !slices.ContainsFunc(links, func(l netlink.Link) bool { return l.Attrs().Index == index }) {
			delete(u.ports, index)
			errs = append(errs, p.Close(), p.lock.Close(), c.deleteSettings(index), c.moveArrivals(index, u.index))
		}
	}
	for _, link := range links {
		again, err := c.tendPort(u, link)
		restored, errs = restored || again, append(errs, onPort(link, unlessGone(err)))
	}
	return restored, errors.Join(errs...)
}

func (c *Capture) tendPort(u *uplink, link netlink.Link) (restored bool, err error) {
	name, index := link.Attrs().Name, link.Attrs().Index
	if slices.ContainsFunc(c.uplinks, func(other *uplink) bool { return other.Name == name }) {
		return false, nil // it is hooked in its own right
	}
	if u.ports[index] == nil {
		s, err := newStation(c.mode.hooks(index), guard{post: ingressFirst, program: c.objects.IngressFirst})
		if err != nil {
			return false, err
		}
		lock, err := lockInterface(name)
		if err != nil {
			return false, &occupiedError{"another longhaul is running", "Run one, on the bridge or on its port."}
		}
		u.ports[index] = &port{s, lock}
		restored = u.station.staffed // flows may have come this way already
	}
	again, err := u.ports[index].staff()
	return restored || again, err
}

// putSettings tells the programs about an uplink and its ports. While any
// program is missing, they offer no new connections.
func (c *Capture) putSettings(u *uplink, link netlink.Link, found survey, incomplete bool) error {
	settingsOf := func(l netlink.Link) tcInterface {
		settings := linkSettings(l, u.index)
		settings.Obstructed, settings.Pursued = u.Obstacle != nil || incomplete, u.pursued
		return settings
	}
	var errs []error
	for _, l := range found.ports {
		if index := l.Attrs().Index; u.ports[index] != nil {
			settings := settingsOf(l)
			copy(settings.BridgeAddress[:], link.Attrs().HardwareAddr)
			errs = append(errs, c.objects.Interfaces.Put(uint32(index), &settings))
		}
	}
	settings := settingsOf(link)
	settings.TakenAtPorts, settings.OffersFirst = found.beneath, u.station.aloneOnEgress()
	return errors.Join(append(errs, c.objects.Interfaces.Put(uint32(u.index), &settings))...)
}

// linkSettings returns the settings that follow from a link alone.
func linkSettings(l netlink.Link, wanIndex int) tcInterface {
	return tcInterface{
		WanIfindex: uint32(wanIndex), Ethernet: linkType(l) == "ether", Up: l.Attrs().Flags&net.FlagUp != 0,
		Decrypts: decrypts(l), MistakenForEthernet: linkType(l) == "gre6",
	}
}

func (c *Capture) deleteSettings(index int) error {
	if err := c.objects.Interfaces.Delete(uint32(index)); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}
