package control

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	tcpproxyv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/tcp_proxy/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/prefixmap"
)

// The file's rules back out of a match that leads nowhere, and have port
// ranges. Envoy's have neither. So the compiler works out the outcome of every
// combination of port, remote prefix and local prefix that Envoy could narrow a
// connection down to, and gives each its own match.

const (
	// maxMatches bounds those combinations, and so what a policy costs a proxy.
	maxMatches = 500_000
	// maxResponse is the most that a client takes in one message.
	maxResponse = 128 << 20
)

var errTooLarge = fmt.Errorf("the policy is too large for xDS, which repeats the routes for each port that any of them lists: "+
	"it needs over %d matches or %d MiB; list fewer ports or prefixes", maxMatches, maxResponse>>20)

// snapshot is a policy in the form that is sent.
type snapshot struct {
	version   string
	resources map[string][]*anypb.Any // by type
}

func compile(table *config.Table) (*snapshot, error) {
	routes := table.Routes()
	chains, err := compileChains(routes)
	if err != nil {
		return nil, err
	}
	var messages []proto.Message
	for _, r := range routes {
		messages = append(messages, clusterOf(r))
	}
	if len(chains) > 0 {
		messages = append(messages, catchAll(chains))
	}
	s, size := &snapshot{table.Version(), map[string][]*anypb.Any{}}, 0
	for _, m := range messages {
		resource, err := pack(m)
		if err != nil {
			return nil, err
		}
		if size += proto.Size(resource); size > maxResponse-maxResponse/16 { // leave room for framing
			return nil, errTooLarge
		}
		s.resources[resource.GetTypeUrl()] = append(s.resources[resource.GetTypeUrl()], resource)
	}
	return s, nil
}

// pack gives the same bytes on every replica.
func pack(m proto.Message) (*anypb.Any, error) {
	packed := &anypb.Any{}
	return packed, anypb.MarshalFrom(packed, m, proto.MarshalOptions{Deterministic: true})
}

// catchAll has the port that is customary for redirected traffic. No proxy binds it.
func catchAll(chains []*listenerv3.FilterChain) *listenerv3.Listener {
	socket := &corev3.SocketAddress{Address: "0.0.0.0", PortSpecifier: &corev3.SocketAddress_PortValue{PortValue: 15001}}
	return &listenerv3.Listener{
		Name:           "longhaul",
		Address:        &corev3.Address{Address: &corev3.Address_SocketAddress{SocketAddress: socket}},
		UseOriginalDst: wrapperspb.Bool(true),
		FilterChains:   chains,
	}
}

func compileChains(routes []*config.Route) ([]*listenerv3.FilterChain, error) {
	classes, err := portClasses(routes)
	if err != nil {
		return nil, err
	}
	portless := slices.DeleteFunc(slices.Clone(routes), func(r *config.Route) bool { return len(r.Ports) > 0 })
	var chains []*listenerv3.FilterChain
	budget := maxMatches
	for _, class := range classes {
		outcomes, matches := resolve(slices.Concat(portless, class.routes), budget)
		if budget -= max(matches, 1) * len(class.ports); budget < 0 {
			return nil, errTooLarge
		}
		if len(outcomes) == 0 && class.ports[0] != 0 {
			// These ports have no route. Keep them from the chains for any port.
			outcomes = []*outcome{{}}
		}
		for _, o := range outcomes {
			some, err := o.chains(class.ports)
			if err != nil {
				return nil, err
			}
			chains = append(chains, some...)
		}
	}
	return chains, nil
}

// portClass is a set of ports that exactly the same routes list.
type portClass struct {
	ports  []uint16
	routes []*config.Route
}

// portClasses partitions the ports. The largest class needs no list: it gets
// the one port zero, for "any other".
func portClasses(routes []*config.Route) ([]*portClass, error) {
	// The routes that begin or cease to apply at each port. A route's ranges
	// neither overlap nor touch.
	edges := map[int][]int{1: nil}
	for i, r := range routes {
		for _, p := range r.Ports {
			edges[int(p.First)] = append(edges[int(p.First)], i)
			edges[int(p.Last)+1] = append(edges[int(p.Last)+1], i)
		}
	}
	var classes []*portClass
	var class *portClass
	byMembers, active, work := map[string]*portClass{}, map[int]bool{}, 0
	for port := 1; port <= math.MaxUint16; port++ {
		if changed, isEdge := edges[port]; isEdge {
			toggle(active, changed)
			if work += len(active); work > 2*maxMatches {
				return nil, errTooLarge
			}
			members := slices.Sorted(maps.Keys(active))
			key := fmt.Sprint(members)
			if class = byMembers[key]; class == nil {
				class = &portClass{}
				for _, i := range members {
					class.routes = append(class.routes, routes[i])
				}
				byMembers[key], classes = class, append(classes, class)
			}
		}
		class.ports = append(class.ports, uint16(port))
	}
	slices.MaxFunc(classes, func(a, b *portClass) int { return len(a.ports) - len(b.ports) }).ports = []uint16{0}
	return classes, nil
}

func toggle(set map[int]bool, members []int) {
	for _, m := range members {
		if set[m] {
			delete(set, m)
		} else {
			set[m] = true
		}
	}
}

// choice gives a local prefix to a route.
type choice struct {
	local netip.Prefix
	route *config.Route
}

// outcome is a choice and the remote prefixes under which it holds.
type outcome struct {
	choice
	remotes []netip.Prefix
}

// resolve works out the choices under each remote prefix among routes whose
// ports all match, and counts them. It gives up once they exceed the budget.
func resolve(routes []*config.Route, budget int) (outcomes []*outcome, matches int) {
	listedBy := map[netip.Prefix][]*config.Route{}
	for _, r := range routes {
		for _, remote := range r.Remote {
			listedBy[remote] = append(listedBy[remote], r)
		}
	}
	type level struct {
		remote  netip.Prefix
		choices []choice
	}
	enclosing := []level{{}}
	byChoice := map[choice]*outcome{}
	for remote, listing := range prefixmap.New(listedBy).All() {
		for len(enclosing) > 1 && !enclosing[len(enclosing)-1].remote.Contains(remote.Addr()) {
			enclosing = enclosing[:len(enclosing)-1]
		}
		choices := enclosing[len(enclosing)-1].choices
		choices = overlay(choices, choicesOf(listing, remote, false))
		choices = overlay(choices, choicesOf(listing, remote, true))
		enclosing = append(enclosing, level{remote, choices})
		if matches += len(choices); matches > budget {
			break
		}
		for _, c := range choices {
			if byChoice[c] == nil {
				byChoice[c] = &outcome{choice: c}
				outcomes = append(outcomes, byChoice[c])
			}
			byChoice[c].remotes = append(byChoice[c].remotes, remote)
		}
	}
	return outcomes, matches
}

// choicesOf lists what the routes with ports, or those without, claim under remote.
func choicesOf(routes []*config.Route, remote netip.Prefix, withPorts bool) (choices []choice) {
	for _, r := range routes {
		if withPorts != (len(r.Ports) > 0) {
			continue
		}
		if len(r.Local) == 0 {
			choices = append(choices, choice{prefixmap.Everything(remote.Addr()), r})
		}
		for _, local := range r.Local {
			if local.Addr().Is4() == remote.Addr().Is4() {
				choices = append(choices, choice{local, r})
			}
		}
	}
	return choices
}

// overlay lets top take precedence over base by dropping what top covers. For
// the rest, the longest local prefix is the right one.
func overlay(base, top []choice) []choice {
	if len(base) == 0 {
		return top
	}
	locals := make(map[netip.Prefix]struct{}, len(top))
	for _, c := range top {
		locals[c.local] = struct{}{}
	}
	covers := prefixmap.New(locals)
	return append(slices.DeleteFunc(slices.Clone(base), func(c choice) bool {
		for local := range covers.Covering(c.local.Addr()) {
			if local.Bits() <= c.local.Bits() {
				return true
			}
		}
		return false
	}), top...)
}

// chains spells the outcome out for each port. Without a route they have no filter.
func (o *outcome) chains(ports []uint16) (chains []*listenerv3.FilterChain, err error) {
	var filters []*listenerv3.Filter
	if o.route != nil {
		proxy, err := pack(&tcpproxyv3.TcpProxy{StatPrefix: "longhaul", ClusterSpecifier: &tcpproxyv3.TcpProxy_Cluster{Cluster: o.route.Name}})
		if err != nil {
			return nil, err
		}
		filters = []*listenerv3.Filter{{Name: "envoy.filters.network.tcp_proxy", ConfigType: &listenerv3.Filter_TypedConfig{TypedConfig: proxy}}}
	}
	remotes := cidrRanges(o.remotes...)
	var locals []*corev3.CidrRange
	if o.local.Bits() > 0 {
		locals = cidrRanges(o.local)
	}
	for _, port := range ports {
		match := &listenerv3.FilterChainMatch{PrefixRanges: remotes, SourcePrefixRanges: locals}
		if port != 0 {
			match.DestinationPort = wrapperspb.UInt32(uint32(port))
		}
		chains = append(chains, &listenerv3.FilterChain{FilterChainMatch: match, Filters: filters})
	}
	return chains, nil
}

func cidrRanges(prefixes ...netip.Prefix) []*corev3.CidrRange {
	ranges := make([]*corev3.CidrRange, len(prefixes))
	for i, p := range prefixes {
		ranges[i] = &corev3.CidrRange{AddressPrefix: p.Addr().String(), PrefixLen: wrapperspb.UInt32(uint32(p.Bits()))}
	}
	return ranges
}
