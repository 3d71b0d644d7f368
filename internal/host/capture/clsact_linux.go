package capture

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// filterHandle is fixed, so that a start finds the filters of a crash.
	filterHandle  = 0x4c48
	firstPriority = 1
	lastPriority  = 0xfff0
	// A program that removes the qdisc mostly adds its own next, and would fail if
	// ours were back by then. It is given qdiscGrace.
	qdiscGrace = time.Second
)

var errQdiscRemoved = errors.New("another program has removed the clsact qdisc")

var filterParents = [...]uint32{ingress: netlink.HANDLE_MIN_INGRESS, egress: netlink.HANDLE_MIN_EGRESS}

// clsactHooks holds programs as cls_bpf filters on a clsact qdisc.
type clsactHooks struct {
	index int
	// used is set once we have had a filter here, and madeQdisc if the qdisc is ours.
	used, madeQdisc bool
	qdiscMissedAt   time.Time
}

func (h *clsactHooks) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.index}}
}

func (h *clsactHooks) clsact() netlink.Qdisc {
	return &netlink.GenericQdisc{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: h.index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT},
		QdiscType:  "clsact",
	}
}

// qdiscKind returns "clsact", "ingress" or nothing. The two share one place.
func (h *clsactHooks) qdiscKind() (string, error) {
	qdiscs, err := netlink.QdiscList(h.link())
	if err != nil {
		return "", fmt.Errorf("list the qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_CLSACT {
			return q.Type(), nil
		}
	}
	return "", nil
}

// filters returns those that packets meet, which are the ones in chain 0.
func (h *clsactHooks) filters(d direction) ([]netlink.Filter, error) {
	filters, err := netlink.FilterList(h.link(), filterParents[d])
	if err != nil {
		return nil, fmt.Errorf("list the tc filters: %w", err)
	}
	return slices.DeleteFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Chain != nil && *f.Attrs().Chain != 0 }), nil
}

func isOurs(f netlink.Filter) bool { return f.Type() == "bpf" && f.Attrs().Handle == filterHandle }

func (h *clsactHooks) tenants(d direction) ([]tenant, error) {
	filters, err := h.filters(d)
	tenants := make([]tenant, len(filters))
	for i, f := range filters {
		if bpf, ok := f.(*netlink.BpfFilter); ok {
			tenants[i] = tenant{program: ebpf.ProgramID(bpf.Id), ours: isOurs(f)}
		}
	}
	return tenants, err
}

func (p post) priority() uint16 {
	if p.first {
		return firstPriority
	}
	return lastPriority
}

func (h *clsactHooks) vacancy(at post) error {
	kind, err := h.qdiscKind()
	if kind == "ingress" {
		return &occupiedError{"an ingress qdisc stands where cls_bpf needs a clsact qdisc", "Move its filters to a clsact qdisc, or upgrade to Linux 6.6."}
	}
	filters, listErr := h.filters(at.direction)
	for _, f := range filters {
		// Filters share a priority only if they are of one kind and protocol.
		if a := f.Attrs(); a.Priority == at.priority() && (f.Type() != "bpf" || a.Protocol != unix.ETH_P_ALL) {
			return &occupiedError{
				fmt.Sprintf("a %s filter holds tc priority %d, which cls_bpf needs", f.Type(), a.Priority),
				"Give that filter another priority, or upgrade to Linux 6.6.",
			}
		}
	}
	return errors.Join(err, listErr)
}

// attach adds a filter, which the kernel puts before the others of its priority.
func (h *clsactHooks) attach(at post, program *ebpf.Program) (io.Closer, error) {
	if err := errors.Join(h.ensureQdisc(), h.remove(at)); err != nil {
		return nil, err
	}
	err := netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: h.index, Parent: filterParents[at.direction], Handle: filterHandle, Priority: at.priority(), Protocol: unix.ETH_P_ALL,
		},
		Fd: program.FD(), Name: "longhaul", DirectAction: true,
	})
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		return nil, &occupiedError{"its tc filters are a block that it shares with other interfaces", "Give it filters of its own, or upgrade to Linux 6.6."}
	case errors.Is(err, unix.ENOENT):
		return nil, fmt.Errorf("add a cls_bpf filter: %w: the kernel needs CONFIG_NET_CLS_BPF, or `modprobe cls_bpf`", err)
	case err != nil:
		return nil, fmt.Errorf("add a cls_bpf filter: %w", err)
	}
	h.used = true
	return closerFunc(func() error { return h.remove(at) }), nil
}

func (h *clsactHooks) ensureQdisc() error {
	kind, err := h.qdiscKind()
	if err != nil || kind != "" {
		h.qdiscMissedAt = time.Time{}
		return err
	}
	if h.qdiscMissedAt.IsZero() {
		h.qdiscMissedAt, h.madeQdisc = time.Now(), false
	}
	if h.used && time.Since(h.qdiscMissedAt) < qdiscGrace {
		return errQdiscRemoved
	}
	switch err := netlink.QdiscAdd(h.clsact()); {
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("add a clsact qdisc: %w: the kernel needs CONFIG_NET_SCH_INGRESS, or `modprobe sch_ingress`", err)
	case err != nil:
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	h.qdiscMissedAt, h.madeQdisc = time.Time{}, true
	return nil
}

// remove takes away any longhaul's filter at a post.
func (h *clsactHooks) remove(at post) error {
	filters, err := h.filters(at.direction)
	for _, f := range filters {
		if isOurs(f) && f.Attrs().Priority == at.priority() {
			err = errors.Join(err, unlessGone(netlink.FilterDel(f)))
		}
	}
	return err
}

func (h *clsactHooks) removeAll() error {
	return errors.Join(h.remove(ingressFirst), h.remove(egressFirst), h.remove(egressLast))
}

// Close removes the qdisc, if it is ours and empty.
func (h *clsactHooks) Close() error {
	if kind, err := h.qdiscKind(); err != nil || !h.madeQdisc || kind != "clsact" {
		return err
	}
	for _, parent := range filterParents {
		if filters, err := netlink.FilterList(h.link(), parent); err != nil || len(filters) > 0 {
			return unlessGone(err)
		}
	}
	return unlessGone(netlink.QdiscDel(h.clsact()))
}

// unlessGone forgives the failure to remove what is no longer there.
func unlessGone(err error) error {
	if errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}
