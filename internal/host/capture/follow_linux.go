package capture

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/host/tun"
)

const (
	// checkInterval bounds the time to notice what netlink does not announce.
	checkInterval = time.Second
	// checkSpacing lets a burst of announcements cost one check.
	checkSpacing = 20 * time.Millisecond
)

// Change is an interface's new state.
type Change struct {
	Interface
	// Bypassed is set if packets of open flows may have gone round the proxy
	// until now.
	Bypassed bool
}

// Follow keeps the programs at their posts until ctx ends, and tells changed of
// each change. An interface that is made again under its name, as a restarted
// tunnel is, is hooked again.
func (c *Capture) Follow(ctx context.Context, changed func(Change)) error {
	announcements, err := subscribe()
	if err != nil {
		return fmt.Errorf("watch the interfaces: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = announcements.Close() })()
	for ctx.Err() == nil {
		for _, change := range c.reconcile() {
			changed(change)
		}
		for calm := true; calm; {
			calm = !hear(announcements) && c.settled()
		}
	}
	return nil
}

// hear waits up to checkInterval, and reports whether anything was announced. That
// only prompts a fresh look, so the content does not matter. An error counts too:
// either announcements were lost, or the socket was closed.
func hear(announcements *os.File) bool {
	var ignored [1]byte
	_ = announcements.SetReadDeadline(time.Now().Add(checkInterval))
	if _, err := announcements.Read(ignored[:]); errors.Is(err, os.ErrDeadlineExceeded) {
		return false
	}
	_ = announcements.SetReadDeadline(time.Now().Add(checkSpacing))
	for {
		if _, err := announcements.Read(ignored[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return true
		}
	}
}

// settled reports whether there is no fault to retry, no route to wait for, and no unannounced change.
func (c *Capture) settled() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.awaitsRoute && !slices.ContainsFunc(c.uplinks, func(u *uplink) bool { return u.Fault != nil }) && c.unannounced() == c.lastUnannounced
}

// unannounced describes the state whose changes netlink does not announce.
func (c *Capture) unannounced() string {
	state := bridgeSetting("call-iptables") + bridgeSetting("filter-vlan-tagged")
	if c.mode != TCX {
		return state
	}
	stations := slices.Clone(c.devices)
	for _, u := range c.uplinks {
		if u.station != nil {
			stations = append(stations, u.station)
		}
		for _, index := range slices.Sorted(maps.Keys(u.ports)) {
			stations = append(stations, u.ports[index].station)
		}
	}
	for _, s := range stations {
		state += fmt.Sprint(s.hooks.tenants(ingress)) + fmt.Sprint(s.hooks.tenants(egress))
	}
	return state
}

// subscribe returns a socket that hears of changes to links, qdiscs and filters.
func subscribe() (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_TC}); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// reconcile puts right whatever has changed, and returns the interfaces that it concerns.
func (c *Capture) reconcile() (changes []Change) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastUnannounced = c.unannounced()
	devicesRestored, devicesErr := c.tendDevices()
	current := make([]Interface, len(c.uplinks))
	for i, u := range c.uplinks {
		before := u.Interface
		bypassed, err := c.tend(u)
		if errors.Is(err, netlink.ErrDumpInterrupted) { // a listing changed as it was read
			var again bool
			again, err = c.tend(u)
			bypassed = bypassed || again
		}
		u.Fault = errors.Join(err, devicesErr)
		current[i] = u.Interface
		if bypassed = bypassed || devicesRestored; bypassed || !u.same(before) {
			changes = append(changes, Change{u.Interface, bypassed})
		}
	}
	c.tendPacing()
	c.awaitsRoute = c.rescueStranded()
	c.current.Store(&current)
	return changes
}

func (c *Capture) tendDevices() (restored bool, err error) {
	for i, device := range []*tun.Device{c.LAN, c.WAN, c.Tracer.Device} {
		raised, upErr := device.KeepUp()
		again, staffErr := c.devices[i].staff()
		restored, err = restored || raised || again, errors.Join(err, upErr, staffErr)
	}
	return restored, err
}

func (i Interface) same(o Interface) bool {
	sameObstacle := i.Obstacle == o.Obstacle || i.Obstacle != nil && o.Obstacle != nil && *i.Obstacle == *o.Obstacle
	return i.index == o.index && i.MTU == o.MTU && sameObstacle && fmt.Sprint(i.Fault) == fmt.Sprint(o.Fault)
}
