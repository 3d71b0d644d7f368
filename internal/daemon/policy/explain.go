package policy

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/prefixmap"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// Connection is a question to Explain.
type Connection struct {
	// Local is invalid if it is not known.
	Local, Remote netip.Addr
	// Port is the server's.
	Port uint16
}

// ParseConnection reads the flags --to, --from and --inbound.
func ParseConnection(to, from string, inbound bool) (Connection, error) {
	server, err := netip.ParseAddrPort(to)
	if err != nil || server.Port() == 0 {
		return Connection{}, fmt.Errorf("--to %q is not an IP address and a port, such as 10.8.1.2:443 or [fd00:8::2]:443", to)
	}
	client, err := netip.ParseAddr(from)
	if withPort, errPort := netip.ParseAddrPort(from); errPort == nil {
		client, err = withPort.Addr(), nil
	}
	c := Connection{Local: client.Unmap().WithZone(""), Remote: server.Addr().Unmap().WithZone(""), Port: server.Port()}
	switch {
	case from == "" && inbound:
		return c, errors.New("--inbound needs --from, the remote end")
	case from != "" && err != nil:
		return c, fmt.Errorf("--from %q is not an IP address", from)
	case from != "" && c.Local.Is4() != c.Remote.Is4():
		return c, errors.New("--from and --to are of different IP versions")
	case inbound:
		c.Local, c.Remote = c.Remote, c.Local
	}
	return c, nil
}

// Explain says which route applies to c, and why no other that covers its remote
// end does. If that depends on a local address that c lacks, it gives each answer.
func Explain(table *config.Table, c Connection) string {
	if c.Local.IsValid() {
		return explain(table, c)
	}
	c.Local = prefixmap.Everything(c.Remote).Addr()
	otherwise := c.route(table)
	var cases strings.Builder
	for _, r := range table.Routes() {
		i := slices.IndexFunc(r.Local, func(p netip.Prefix) bool { return Connection{p.Addr(), c.Remote, c.Port}.route(table) == r })
		if i >= 0 && r != otherwise {
			fmt.Fprintf(&cases, "From %v:\n%s\n", r.Local[i], explain(table, Connection{r.Local[i].Addr(), c.Remote, c.Port}))
		}
	}
	if cases.Len() == 0 {
		return explain(table, c)
	}
	return "It depends on the local address, which --from gives.\n\n" + cases.String() + "From elsewhere:\n" + explain(table, c)
}

func (c Connection) route(table *config.Table) *config.Route {
	return table.Lookup(netip.AddrPortFrom(c.Local, 0), netip.AddrPortFrom(c.Remote, c.Port), false)
}

func explain(table *config.Table, c Connection) string {
	var b strings.Builder
	chosen := c.route(table)
	if chosen == nil {
		b.WriteString("No route applies: the connection goes direct.\n")
	} else {
		fmt.Fprintf(&b, "Route %q applies: %s.\n  It matches %s.\n", chosen.Name, describe(chosen), matched(chosen, c))
	}
	covering := 0
	for _, r := range table.Routes() {
		if longest(r.Remote, c.Remote).IsValid() {
			if covering++; r != chosen {
				fmt.Fprintf(&b, "  Not %q: %s.\n", r.Name, whyNot(r, chosen, c))
			}
		}
	}
	if covering == 0 {
		fmt.Fprintf(&b, "  No remote prefix covers %v.\n", c.Remote)
	}
	return b.String()
}

func describe(r *config.Route) string {
	if r.Bypass {
		return "bypass, so the connection goes direct"
	}
	s := r.Congestion
	parts := []string{"algorithm " + s.Algorithm}
	for _, name := range slices.Sorted(maps.Keys(s.Params)) {
		parts = append(parts, fmt.Sprintf("%s %g", name, s.Params[name]))
	}
	if s.CWV != "" {
		parts = append(parts, "cwv "+string(s.CWV))
	}
	if s.SlowStart != "" {
		parts = append(parts, "slow_start "+string(s.SlowStart))
	}
	if r.Resume != "" {
		parts = append(parts, "resume "+string(r.Resume))
	}
	if r.ECN {
		parts = append(parts, "ecn")
	}
	if r.MaxRate > 0 {
		parts = append(parts, "max_rate "+units.FormatRate(r.MaxRate))
	}
	switch {
	case r.Split != "":
		parts = append(parts, "split "+string(r.Split))
	case r.ECN || r.MaxRate > 0:
		parts = append(parts, "split always (implied)")
	}
	return strings.Join(parts, ", ")
}

func matched(r *config.Route, c Connection) string {
	text := fmt.Sprint("remote ", longest(r.Remote, c.Remote))
	if ports, ok := portsOf(r, c.Port); ok {
		text += fmt.Sprint(", ports ", ports)
	}
	if len(r.Local) > 0 {
		text += fmt.Sprint(", local ", longest(r.Local, c.Local))
	}
	return text
}

func whyNot(r, chosen *config.Route, c Connection) string {
	_, hasPort := portsOf(r, c.Port)
	switch remote := longest(r.Remote, c.Remote); {
	case len(r.Ports) > 0 && !hasPort:
		return fmt.Sprintf("port %d is not among its ports", c.Port)
	case len(r.Local) > 0 && !longest(r.Local, c.Local).IsValid():
		return "its local prefixes do not cover the local address"
	case remote.Bits() < longest(chosen.Remote, c.Remote).Bits():
		return fmt.Sprintf("its remote prefix %v is shorter", remote)
	case len(r.Ports) == 0 && len(chosen.Ports) > 0:
		return "it lists no ports"
	case len(r.Local) == 0:
		return "it lists no local prefix"
	}
	return fmt.Sprintf("its local prefix %v is shorter", longest(r.Local, c.Local))
}

func portsOf(r *config.Route, port uint16) (config.PortRange, bool) {
	if i := slices.IndexFunc(r.Ports, func(p config.PortRange) bool { return p.Contains(port) }); i >= 0 {
		return r.Ports[i], true
	}
	return config.PortRange{}, false
}

// longest returns the longest prefix that contains addr, or an invalid one.
func longest(prefixes []netip.Prefix, addr netip.Addr) (best netip.Prefix) {
	for _, p := range prefixes {
		if p.Contains(addr) && p.Bits() > best.Bits() {
			best = p
		}
	}
	return best
}
