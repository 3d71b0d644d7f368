package doctor

import (
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/longhaul-proxy/longhaul/internal/capture"
)

func examineInterfaces(names []string, bpfWorks bool) (findings []Finding) {
	links, err := capture.FindInterfaces(names)
	if err != nil {
		return []Finding{{Failed, "interface", err.Error(),
			"Give --interface the one that leads to the far site; `ip route get ADDRESS` names it."}}
	}
	for _, l := range links {
		findings = append(findings, judgeInterface(l, bpfWorks && lacksTCX(l), hasIngressQdisc(l)))
	}
	return findings
}

// lacksTCX holds only where BPF works: a refusal looks like a missing feature.
func lacksTCX(l netlink.Link) bool {
	_, err := link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXIngress})
	return errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported)
}

func hasIngressQdisc(l netlink.Link) bool {
	qdiscs, _ := netlink.QdiscList(l) // none, if the interface has just gone
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" })
}

func judgeInterface(l netlink.Link, needsClsBPF, ingressQdisc bool) Finding {
	a := l.Attrs()
	switch {
	case needsClsBPF && ingressQdisc:
		return Finding{Failed, "interface", a.Name + " has an ingress qdisc, where a kernel without tcx needs a clsact qdisc",
			"Move its filters to a clsact qdisc, or upgrade to Linux 6.6."}
	case a.Flags&net.FlagUp == 0:
		return Finding{Warning, "interface", a.Name + " is down", "Bring it up: ip link set " + a.Name + " up"}
	case a.RawFlags&unix.IFF_LOWER_UP == 0:
		return Finding{Warning, "interface", a.Name + " has no carrier", "Check its cable, or the other end of the tunnel or veth pair."}
	case a.MasterIndex != 0 && !isVRF(a.MasterIndex):
		return Finding{Warning, "interface", a.Name + " is a port of a bridge or bond, so no route leads through it",
			"Give --interface the bridge or bond itself."}
	}
	detail := fmt.Sprintf("%s is up, with MTU %d", a.Name, a.MTU)
	if needsClsBPF {
		detail += "; the kernel has no tcx, so cls_bpf is used"
	}
	return Finding{OK, "interface", detail, ""}
}

func isVRF(index int) bool {
	master, err := netlink.LinkByIndex(index)
	return err == nil && master.Type() == "vrf"
}

// examineForwarding never fails: a sidecar forwards nothing.
func examineForwarding() Finding {
	var on []string
	for _, family := range []struct{ name, setting string }{{"IPv4", "ipv4/ip_forward"}, {"IPv6", "ipv6/conf/all/forwarding"}} {
		if value, err := os.ReadFile("/proc/sys/net/" + family.setting); err == nil && strings.TrimSpace(string(value)) != "0" {
			on = append(on, family.name)
		}
	}
	if len(on) == 0 {
		return Finding{OK, "forwarding", "off, so only this host's own connections pass the proxy",
			"For a gateway, set the sysctls net.ipv4.ip_forward and net.ipv6.conf.all.forwarding to 1."}
	}
	return Finding{OK, "forwarding", "on for " + strings.Join(on, " and "), ""}
}
