package capture

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Obstacle is something about this host that sends connections direct.
type Obstacle struct {
	// Interface is empty if it concerns no single one.
	Interface     string
	Cause, Remedy string
}

// asError returns nil for no obstacle.
func (o *Obstacle) asError() error {
	if o == nil {
		return nil
	}
	return errors.New(o.Cause)
}

// linkTypes are those, as ip(8) names them, whose frames the tc programs can make.
var linkTypes = []string{"ether", "none", "void", "ppp", "ipip", "tunnel6", "sit", "gre", "gre6", "rawip"}

// linkType mends the two names that package netlink lacks.
func linkType(l netlink.Link) string {
	switch name := l.Attrs().EncapType; name {
	case fmt.Sprint("unknown", unix.ARPHRD_IP6GRE):
		return "gre6"
	case fmt.Sprint("unknown", unix.ARPHRD_RAWIP):
		return "rawip"
	default:
		return name
	}
}

// survey is what an interface's own settings mean for capture.
type survey struct {
	// ports, if beneath is set, are where the interface's arrivals must be taken.
	beneath bool
	ports   []netlink.Link
	// obstacle is nil if its connections can be split.
	obstacle *Obstacle
}

func surveyLink(l netlink.Link) (s survey, err error) {
	obstructed := func(cause, remedy string) (survey, error) {
		return survey{obstacle: &Obstacle{l.Attrs().Name, cause, remedy}}, nil
	}
	switch {
	case !slices.Contains(linkTypes, linkType(l)):
		return obstructed(fmt.Sprintf("longhaul cannot write frames for a link of type %s", linkType(l)), "Run it on a gateway further along the path.")
	case l.Type() == "vrf":
		return obstructed("packets do not cross the tc hooks of a VRF", "Give --interface the VRF's member that leads to the far site.")
	case takesRemoteFromPacket(l):
		return obstructed("the tunnel takes its remote end from each packet's route or metadata, which the proxy's packets lack",
			"Run longhaul in the pods instead, or use a tunnel with a fixed remote end.")
	case l.Type() == "vlan" && bridgeSetting("filter-vlan-tagged") == "1" && isBridge(l.Attrs().ParentIndex):
		return obstructed("br_netfilter translates the VLAN's packets in the bridge beneath it", "Set net.bridge.bridge-nf-filter-vlan-tagged to 0.")
	case l.Type() != "bridge" || bridgeSetting("call-iptables") == "":
		return survey{}, nil
	}

	// br_netfilter runs conntrack and NAT on a frame as it enters a port. On the
	// bridge it has other addresses than on the wire, and state that a copy lacks.
	if s.ports, err = bridgePorts(l); err != nil {
		return survey{}, err
	}
	s.beneath = true
	tagged, err := tagsOwnVLAN(l, s.ports)
	if tagged {
		return obstructed("br_netfilter is loaded, and the bridge's own VLAN is tagged on a port", "Move the host's address to a VLAN interface on the bridge, and give --interface that.")
	}
	return s, err
}

// takesRemoteFromPacket reports whether a tunnel is in external or multipoint mode.
func takesRemoteFromPacket(l netlink.Link) bool {
	unset := func(remote net.IP) bool { return len(remote) == 0 || remote.IsUnspecified() }
	switch l := l.(type) {
	case *netlink.Vxlan:
		return l.FlowBased
	case *netlink.Geneve:
		return unset(l.Remote)
	case *netlink.Gretap:
		return unset(l.Remote)
	case *netlink.Gretun:
		return unset(l.Remote)
	case *netlink.Iptun:
		return unset(l.Remote)
	case *netlink.Sittun:
		return unset(l.Remote)
	case *netlink.Ip6tnl:
		return unset(l.Remote)
	case *netlink.Xfrmi:
		return l.Ifid == 0
	}
	return l.Type() == "bareudp"
}

// decrypts reports whether IPsec ends at the interface, so that a packet which
// arrives on it has no policy left to meet.
func decrypts(l netlink.Link) bool { return slices.Contains([]string{"xfrm", "vti", "vti6"}, l.Type()) }

// bridgeSetting returns one of br_netfilter's sysctls, or nothing if it is not loaded.
func bridgeSetting(name string) string {
	value, _ := os.ReadFile("/proc/sys/net/bridge/bridge-nf-" + name)
	return strings.TrimSpace(string(value))
}

func isBridge(index int) bool {
	l, err := netlink.LinkByIndex(index)
	return err == nil && l.Type() == "bridge"
}

func bridgePorts(bridge netlink.Link) ([]netlink.Link, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list the bridge's ports: %w", err)
	}
	return slices.DeleteFunc(links, func(l netlink.Link) bool { return l.Attrs().MasterIndex != bridge.Attrs().Index }), nil
}

// tagsOwnVLAN reports whether frames for the bridge's host are tagged on a port.
func tagsOwnVLAN(l netlink.Link, ports []netlink.Link) (bool, error) {
	if bridge, ok := l.(*netlink.Bridge); !ok || bridge.VlanFiltering == nil || !*bridge.VlanFiltering {
		return false, nil
	}
	vlans, err := netlink.BridgeVlanList()
	if err != nil {
		return false, fmt.Errorf("list the bridge's VLANs: %w", err)
	}
	own := vlans[int32(l.Attrs().Index)]
	at := slices.IndexFunc(own, (*nl.BridgeVlanInfo).PortVID)
	return at >= 0 && slices.ContainsFunc(ports, func(port netlink.Link) bool {
		return slices.ContainsFunc(vlans[int32(port.Attrs().Index)], func(v *nl.BridgeVlanInfo) bool { return v.Vid == own[at].Vid && !v.EngressUntag() })
	}), nil
}

// Inspect returns what would send an interface's connections direct, or may do.
// It changes nothing. The mode must be settled.
func Inspect(l netlink.Link, mode Mode) (certain, possible *Obstacle, err error) {
	s, err := surveyLink(l)
	if err != nil || s.obstacle != nil {
		return s.obstacle, nil, err
	}
	hooks := mode.hooks(l.Attrs().Index)
	err = cmp.Or(hooks.vacancy(ingressFirst), hooks.vacancy(egressLast))
	for _, port := range s.ports {
		err = cmp.Or(err, onPort(port, mode.hooks(port.Attrs().Index).vacancy(ingressFirst)))
	}
	if obstacle := asObstacle(l.Attrs().Name, err); obstacle != nil || err != nil {
		return obstacle, nil, unlessOccupied(err)
	}
	tenants, err := hooks.tenants(egress)
	// A tcx program does not say whose it is, so a running proxy's would count too.
	foreign := func(t tenant) bool { return t.program != 0 && !t.ours }
	if isOccupied(hooks.vacancy(egressFirst)) || slices.ContainsFunc(tenants, foreign) && (mode == ClsBPF || !isLocked(l.Attrs().Name)) {
		possible = &Obstacle{
			l.Attrs().Name, "other tc programs see outbound SYNs before longhaul, and may keep them from it",
			"Such connections go direct, and `longhaul status` counts them as asymmetric. A program that returns TC_ACT_UNSPEC passes them on.",
		}
	}
	return nil, possible, err
}

// onPort names the bridge's port in an error that concerns it.
func onPort(port netlink.Link, err error) error {
	if occupied, ok := errors.AsType[*occupiedError](err); ok {
		return &occupiedError{fmt.Sprintf("on its port %s, %s", port.Attrs().Name, occupied.cause), occupied.remedy}
	}
	if err != nil {
		return fmt.Errorf("port %s: %w", port.Attrs().Name, err)
	}
	return nil
}

// asObstacle returns nil unless err is an occupiedError.
func asObstacle(name string, err error) *Obstacle {
	if occupied, ok := errors.AsType[*occupiedError](err); ok {
		return &Obstacle{name, occupied.cause, occupied.remedy}
	}
	return nil
}

func unlessOccupied(err error) error {
	if isOccupied(err) {
		return nil
	}
	return err
}

// IPsecRemedy says how to speed up what a policy encrypts.
const IPsecRemedy = "To speed it up, route it through an xfrm interface and give --interface that."

// IPsecObstacle describes the first IPsec policy that encrypts traffic to any of
// the prefixes without an interface of its own. It returns nil if there is none,
// or if the policies cannot be read.
func IPsecObstacle(prefixes []netip.Prefix) *Obstacle {
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	for _, p := range policies {
		// The policies of a VTI interface select by mark.
		if p.Dir != netlink.XFRM_DIR_OUT || len(p.Tmpls) == 0 || p.Ifid != 0 || p.Mark != nil || p.Proto != 0 && p.Proto != unix.IPPROTO_TCP {
			continue
		}
		if to, err := netip.ParsePrefix(p.Dst.String()); err == nil && slices.ContainsFunc(prefixes, to.Overlaps) {
			return &Obstacle{Cause: fmt.Sprintf("an IPsec policy encrypts the traffic to %s before it reaches an interface", to), Remedy: IPsecRemedy}
		}
	}
	return nil
}
