package control

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/prefixmap"
)

// binding is what a listener claims. A catch-all has a wildcard address and port zero.
type binding struct {
	direction corev3.TrafficDirection
	address   netip.AddrPort
}

// listener pools the chains of the Listeners that have one binding.
type listener struct {
	name     string
	chains   []*chain
	fallback *chain
	index    chainIndex
}

type listeners map[binding]*listener

func readListeners(packed []*anypb.Any) (listeners, error) {
	all := listeners{}
	for _, p := range packed {
		resource := &listenerv3.Listener{}
		err := unpack(p, resource)
		if err == nil {
			err = all.add(resource)
		}
		if err != nil {
			return nil, fmt.Errorf("listener %q: %w", resource.GetName(), err)
		}
	}
	for _, l := range all {
		var err error
		if l.index, err = indexChains(l.chains); err != nil {
			return nil, fmt.Errorf("listener %q: %w", l.name, err)
		}
	}
	return all, nil
}

func (all listeners) add(resource *listenerv3.Listener) error {
	read, err := readListener(resource)
	if err != nil {
		return err
	}
	for _, b := range bindingsOf(resource) {
		l := cmp.Or(all[b], &listener{name: read.name})
		l.chains = append(l.chains, read.chains...)
		l.fallback = cmp.Or(l.fallback, read.fallback)
		all[b] = l
	}
	return nil
}

func readListener(resource *listenerv3.Listener) (*listener, error) {
	l := &listener{name: resource.GetName()}
	if resource.GetFilterChainMatcher() != nil {
		return l, nil // We cannot tell which chain it would choose, so its traffic goes direct.
	}
	for i, fc := range resource.GetFilterChains() {
		c, err := readChain(fc)
		if err != nil {
			return nil, fmt.Errorf("filter chain %d: %w", i, err)
		}
		l.chains = append(l.chains, c)
	}
	if fc := resource.GetDefaultFilterChain(); fc != nil {
		cluster, err := proxiedCluster(fc)
		if err != nil {
			return nil, fmt.Errorf("default filter chain: %w", err)
		}
		l.fallback = &chain{cluster: cluster, destinations: everywhere, sources: everywhere}
	}
	return l, nil
}

// bindingsOf leaves out what is not TCP over IP: UDP, pipes and API listeners.
func bindingsOf(resource *listenerv3.Listener) (bindings []binding) {
	addresses := []*corev3.Address{resource.GetAddress()}
	for _, extra := range resource.GetAdditionalAddresses() {
		addresses = append(addresses, extra.GetAddress())
	}
	for _, address := range addresses {
		socket := address.GetSocketAddress()
		addr, err := netip.ParseAddr(socket.GetAddress())
		port := socket.GetPortValue()
		if err != nil || port > math.MaxUint16 || socket.GetProtocol() != corev3.SocketAddress_TCP || socket.GetNamedPort() != "" {
			continue
		}
		if addr.IsUnspecified() && takesRedirected(resource) {
			port = 0
		}
		bind := func(addr netip.Addr) {
			bindings = append(bindings, binding{resource.GetTrafficDirection(), netip.AddrPortFrom(addr, uint16(port))})
		}
		bind(addr.Unmap().WithZone(""))
		if addr == netip.IPv6Unspecified() && socket.GetIpv4Compat() {
			bind(netip.IPv4Unspecified())
		}
	}
	return bindings
}

// takesRedirected reports whether a listener is for connections that were meant
// for elsewhere, so that its own port says nothing about theirs.
func takesRedirected(resource *listenerv3.Listener) bool {
	return resource.GetUseOriginalDst().GetValue() || resource.GetTransparent().GetValue() ||
		slices.ContainsFunc(resource.GetListenerFilters(), func(f *listenerv3.ListenerFilter) bool {
			return f.GetName() == "envoy.filters.listener.original_dst" || strings.HasSuffix(f.GetTypedConfig().GetTypeUrl(), ".OriginalDst")
		})
}

// find returns the listener of a destination: the one on its address and port,
// else the wildcard on its port, else a catch-all, of its own IP version if there is one.
func (all listeners) find(destination netip.AddrPort, directions ...corev3.TrafficDirection) *listener {
	own, other := netip.IPv4Unspecified(), netip.IPv6Unspecified()
	if destination.Addr().Is6() {
		own, other = other, own
	}
	for _, address := range [...]netip.AddrPort{
		destination, netip.AddrPortFrom(own, destination.Port()), netip.AddrPortFrom(own, 0), netip.AddrPortFrom(other, 0),
	} {
		for _, direction := range directions {
			if l := all[binding{direction, address}]; l != nil {
				return l
			}
		}
	}
	return nil
}

// eachChain visits the default chains too.
func (all listeners) eachChain(visit func(binding, *chain)) {
	for b, l := range all {
		for _, c := range l.chains {
			visit(b, c)
		}
		if l.fallback != nil {
			visit(b, l.fallback)
		}
	}
}

// matcher chooses routes as Envoy chooses Clusters.
type matcher struct {
	listeners listeners
	clusters  clusterRoutes
}

// Lookup takes the remote end for the destination, whichever end connects, so
// that one chain can stand for a route. Only to a listener marked INBOUND is the
// destination the local end, as it is to Envoy.
func (m matcher) Lookup(local, remote netip.AddrPort, inbound bool) *config.Route {
	if !inbound {
		l := m.listeners.find(remote, corev3.TrafficDirection_OUTBOUND, corev3.TrafficDirection_UNSPECIFIED)
		return m.route(l, local, remote)
	}
	if l := m.listeners.find(local, corev3.TrafficDirection_INBOUND); l != nil {
		return m.route(l, remote, local)
	}
	source, destination := netip.AddrPortFrom(local.Addr(), remote.Port()), netip.AddrPortFrom(remote.Addr(), local.Port())
	return m.route(m.listeners.find(destination, corev3.TrafficDirection_UNSPECIFIED), source, destination)
}

func (m matcher) route(l *listener, source, destination netip.AddrPort) *config.Route {
	if l == nil {
		return nil
	}
	if c := cmp.Or(l.index.find(source, destination), l.fallback); c != nil && c.cluster != "" {
		return m.clusters[c.cluster]
	}
	return nil
}

func (m matcher) Prefixes() (prefixes []netip.Prefix) {
	m.listeners.eachChain(func(b binding, c *chain) {
		switch route, addr := m.clusters[c.cluster], b.address.Addr(); {
		case route == nil || route.Bypass || c.needsServerName || c.needsALPN:
		case b.direction == corev3.TrafficDirection_INBOUND:
			prefixes = append(prefixes, c.sources...)
		case !addr.IsUnspecified():
			prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
		default:
			for _, p := range c.destinations {
				if b.address.Port() == 0 || prefixmap.Everything(addr).Overlaps(p) {
					prefixes = append(prefixes, p)
				}
			}
		}
	})
	return prefixes
}

// missingCluster returns a Cluster that some chain names and that does not exist, or "".
func (m matcher) missingCluster() (name string) {
	m.listeners.eachChain(func(_ binding, c *chain) {
		if _, exists := m.clusters[c.cluster]; !exists {
			name = max(name, c.cluster)
		}
	})
	return name
}

func (m matcher) table(version string) *config.Table {
	used := map[*config.Route]bool{}
	m.listeners.eachChain(func(_ binding, c *chain) { used[m.clusters[c.cluster]] = true })
	delete(used, nil)
	routes := slices.SortedFunc(maps.Keys(used), func(a, b *config.Route) int { return cmp.Compare(a.Name, b.Name) })
	return config.NewMatcherTable(version, routes, m)
}
