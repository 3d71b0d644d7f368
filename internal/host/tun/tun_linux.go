// Package tun opens the TUN devices through which captured packets reach the
// proxy. They take offloaded packets, so that 64 KiB moves per system call.
package tun

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Path is the device node.
const Path = "/dev/net/tun"

const (
	// mtu never limits a packet; the real interface's MTU does.
	mtu             = 65535
	tooSmallForIPv6 = 1279
	// queueLength rides out a pause of the reader: 50 ms of unoffloaded
	// packets at 2 Gbit/s. Receive windows bound the bytes.
	queueLength = 8192
	// addrGenModeNone keeps the kernel from soliciting routers on the device.
	addrGenModeNone = 1

	deviceFlags = unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR
)

// Device is a TUN device, which vanishes when it is closed or the process dies.
type Device struct {
	// Queues holds its queues. A packet goes to the one that its queue_mapping names.
	Queues []*Queue
	link   netlink.Link
}

// Open makes a device. The kernel replaces %d in its name with a number.
func Open(name string, queues int) (*Device, error) {
	d := new(Device)
	for range queues {
		fd, err := unix.Open(Path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, errors.Join(&os.PathError{Op: "open", Path: Path, Err: err}, d.Close())
		}
		d.Queues = append(d.Queues, &Queue{fd: fd})
	}
	if err := d.configure(name); err != nil {
		return nil, errors.Join(fmt.Errorf("create a TUN device: %w", err), d.Close())
	}
	return d, nil
}

// attach creates the device with the first queue, and adds the others.
func (d *Device) attach(name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	flags := uint16(deviceFlags)
	if len(d.Queues) > 1 {
		flags |= unix.IFF_MULTI_QUEUE
	}
	for _, q := range d.Queues {
		request.SetUint16(flags)
		if err := unix.IoctlIfreq(q.fd, unix.TUNSETIFF, request); err != nil {
			return err
		}
		q.device = request.Name()
	}
	if len(d.Queues) > 1 {
		if err := errors.Join(d.reserve(), d.steer()); err != nil {
			return err
		}
	}
	if d.link, err = netlink.LinkByName(request.Name()); err != nil {
		return err
	}
	if t, ok := d.link.(*netlink.Tuntap); ok && t.Queues+t.DisabledQueues > len(d.Queues) {
		return errors.New("another program attached a queue to it")
	}
	return nil
}

// reserve leaves it to holders of CAP_NET_ADMIN to attach further queues. Anyone may
// attach to a device without an owner, and could then read and forge its packets.
func (d *Device) reserve() error {
	const unusedUser = 1<<31 - 2
	if unix.IoctlSetInt(d.Queues[0].fd, unix.TUNSETOWNER, unusedUser) == nil {
		return nil
	}
	return unix.IoctlSetInt(d.Queues[0].fd, unix.TUNSETOWNER, os.Geteuid()) // a user namespace may map no other
}

// steer replaces the kernel's own choice of a queue, which would part a flow from its
// ICMP errors and its fragments.
func (d *Device) steer() error {
	const queueMappingOffset = 12 // in struct __sk_buff
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: "steer", Type: ebpf.SocketFilter, License: "Apache-2.0",
		Instructions: asm.Instructions{asm.LoadMem(asm.R0, asm.R1, queueMappingOffset, asm.Word), asm.Return()},
	})
	if err != nil {
		return fmt.Errorf("load its steering program: %w", err)
	}
	return errors.Join(unix.IoctlSetPointerInt(d.Queues[0].fd, unix.TUNSETSTEERINGEBPF, program.FD()), program.Close())
}

func (d *Device) configure(name string) error {
	if err := d.attach(name); err != nil {
		return err
	}
	const offloads = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6 | unix.TUN_F_TSO_ECN
	if err := unix.IoctlSetInt(d.Queues[0].fd, unix.TUNSETOFFLOAD, offloads); err != nil {
		return err
	}
	// None of this is needed, and some fails on a kernel without the feature. On a
	// router, IPv6 has joined a multicast group and would report that to us. An MTU
	// too small for it makes it start afresh.
	_ = errors.Join(netlink.LinkSetMulticastOff(d.link), netlink.LinkSetMTU(d.link, tooSmallForIPv6), netlink.LinkSetMTU(d.link, mtu))
	_ = netlink.LinkSetIP6AddrGenMode(d.link, addrGenModeNone)
	_ = netlink.QdiscReplace(&netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: d.Index(), Parent: netlink.HANDLE_ROOT},
		QdiscType:  "noqueue",
	})
	return errors.Join(netlink.LinkSetMTU(d.link, mtu), netlink.LinkSetTxQLen(d.link, queueLength), netlink.LinkSetUp(d.link))
}

// Pace gives the device the fq qdisc, which holds each socket's packets to its pacing rate.
func (d *Device) Pace() error {
	return netlink.QdiscReplace(&netlink.Fq{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: d.Index(), Parent: netlink.HANDLE_ROOT},
		Pacing:     1, FlowPacketLimit: queueLength,
	})
}

// Index returns the device's interface index.
func (d *Device) Index() int { return d.link.Attrs().Index }

// Overflowed returns how many packets the kernel has dropped on their way to
// the queues.
func (d *Device) Overflowed() (int64, error) {
	link, err := netlink.LinkByIndex(d.Index())
	if err != nil {
		return 0, err
	}
	return int64(link.Attrs().Statistics.TxDropped), nil
}

// KeepUp brings the device up again if another program has set it down, and
// reports whether it did.
func (d *Device) KeepUp() (bool, error) {
	link, err := netlink.LinkByIndex(d.Index())
	if err != nil || link.Attrs().RawFlags&unix.IFF_UP != 0 {
		return false, err
	}
	return true, netlink.LinkSetUp(link)
}

// Close removes the device.
func (d *Device) Close() error {
	var errs []error
	for _, q := range slices.Backward(d.Queues) { // so that the others keep their numbers
		errs = append(errs, unix.Close(q.fd))
	}
	return errors.Join(errs...)
}
