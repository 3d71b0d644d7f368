package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/control"
)

// Summarize describes a valid policy, with notes on what its author may not expect.
func Summarize(name string, table *config.Table, labels map[string]string) string {
	var b strings.Builder
	routes := table.Routes()
	noun := "routes"
	if len(routes) == 1 {
		noun = "route"
	}
	fmt.Fprintf(&b, "%s is valid: %d %s, version %s\n", name, len(routes), noun, table.Version())
	for _, r := range routes {
		if remote, ok := unreachable(r); ok {
			fmt.Fprintf(&b, "Note: route %q never matches %v, since it lists no local prefix of that IP version.\n", r.Name, remote)
		}
	}
	b.WriteString(UnsetLabels(table, labels))
	server := control.NewServer(nil)
	defer server.Stop()
	if err := server.SetPolicy(table); err != nil {
		fmt.Fprintf(&b, "Note: %v. It works with --config.\n", err)
	}
	return b.String()
}

// unreachable returns a remote prefix that the route's local prefixes rule out.
func unreachable(r *config.Route) (netip.Prefix, bool) {
	if len(r.Local) == 0 {
		return netip.Prefix{}, false
	}
	// Prefixes are sorted, with IPv4 first.
	for _, remote := range []netip.Prefix{r.Remote[0], r.Remote[len(r.Remote)-1]} {
		if is4 := remote.Addr().Is4(); r.Local[0].Addr().Is4() != is4 && r.Local[len(r.Local)-1].Addr().Is4() != is4 {
			return remote, true
		}
	}
	return netip.Prefix{}, false
}

// UnsetLabels returns a note if routes select nodes by a label that was not given.
func UnsetLabels(table *config.Table, labels map[string]string) string {
	unset := slices.DeleteFunc(table.NodeLabels(), func(name string) bool {
		_, given := labels[name]
		return given
	})
	if len(unset) == 0 {
		return ""
	}
	return fmt.Sprintf("Note: routes that select nodes by %s are valid but left out here; see --node-label.\n", strings.Join(unset, ", "))
}
