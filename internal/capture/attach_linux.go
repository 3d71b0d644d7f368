package capture

import (
	"errors"
	"fmt"
	"io"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Mode is the way that programs are attached to an interface.
type Mode string

// The modes. The empty string means Auto.
const (
	Auto   Mode = "auto"    // TCX if the kernel has it
	TCX    Mode = "tcx"     // links, from Linux 6.6, that die with the process
	ClsBPF Mode = "cls_bpf" // filters, which outlive a crash but then pass everything
)

func (m Mode) validate() error {
	if m != "" && m != Auto && m != TCX && m != ClsBPF {
		return fmt.Errorf("unknown way to attach %q: use %s, %s or %s", m, Auto, TCX, ClsBPF)
	}
	return nil
}

// attach hooks an interface; egress may be nil. The programs go nearest the
// wire, first on ingress and last on egress, so that others see one ordinary
// connection. The first call settles Auto.
func (c *Capture) attach(index int, ingress, egress *ebpf.Program) (io.Closer, error) {
	if c.mode != ClsBPF {
		attached, err := attachTCX(index, ingress, egress)
		if err == nil && c.mode != TCX {
			c.mode = TCX
		}
		if c.mode == TCX || !errors.Is(err, ebpf.ErrNotSupported) {
			return attached, err
		}
		c.mode = ClsBPF
	}
	return attachClsBPF(index, ingress, egress)
}

func attachTCX(index int, ingress, egress *ebpf.Program) (io.Closer, error) {
	var attached closers
	for _, options := range []link.TCXOptions{
		{Interface: index, Program: ingress, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()},
		{Interface: index, Program: egress, Attach: ebpf.AttachTCXEgress, Anchor: link.Tail()},
	} {
		if options.Program == nil {
			continue
		}
		l, err := link.AttachTCX(options)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("attach with tcx, which needs Linux 6.6: %w", err), attached.Close())
		}
		attached = append(attached, l)
	}
	return attached, nil
}

const (
	// filterHandle is fixed, so that a start replaces the filters of a crash.
	filterHandle = 0x4c48
	firstFilter  = 1
	lastFilter   = 0xfff0
)

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func attachClsBPF(index int, ingress, egress *ebpf.Program) (io.Closer, error) {
	qdisc, err := ensureClsact(index)
	if err != nil {
		return nil, err
	}
	attached := closers{qdisc}
	for _, f := range []struct {
		program  *ebpf.Program
		parent   uint32
		priority uint16
	}{
		{ingress, netlink.HANDLE_MIN_INGRESS, firstFilter},
		{egress, netlink.HANDLE_MIN_EGRESS, lastFilter},
	} {
		if f.program == nil {
			continue
		}
		filter := &netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: f.parent, Handle: filterHandle, Priority: f.priority, Protocol: unix.ETH_P_ALL},
			Fd:          f.program.FD(), Name: "longhaul", DirectAction: true,
		}
		if err := netlink.FilterReplace(filter); err != nil {
			err = fmt.Errorf("add a cls_bpf filter, which needs CONFIG_NET_CLS_BPF and priority %d free of other kinds: %w", f.priority, err)
			return nil, errors.Join(err, attached.Close())
		}
		attached = append(attached, closerFunc(func() error { return unlessGone(netlink.FilterDel(filter)) }))
	}
	return attached, nil
}

// ensureClsact returns what removes the qdisc again, if it is ours and empty.
func ensureClsact(index int) (io.Closer, error) {
	device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
	qdiscs, err := netlink.QdiscList(device)
	if err != nil {
		return nil, fmt.Errorf("list qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		switch q.Type() {
		case "clsact":
			return closers{}, nil
		case "ingress":
			return nil, errors.New("an ingress qdisc stands where cls_bpf needs a clsact qdisc")
		}
	}
	clsact := &netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT},
		QdiscType:  "clsact",
	}
	if err := netlink.QdiscAdd(clsact); err != nil {
		return nil, fmt.Errorf("add a clsact qdisc, which needs CONFIG_NET_SCH_INGRESS: %w", err)
	}
	return closerFunc(func() error {
		for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
			if filters, err := netlink.FilterList(device, parent); err != nil || len(filters) > 0 {
				return unlessGone(err)
			}
		}
		return unlessGone(netlink.QdiscDel(clsact))
	}), nil
}

// unlessGone forgives the failure to remove what is no longer there.
func unlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}
