package config

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/longhaul-proxy/longhaul/internal/prefixmap"
)

// Table finds the route of a connection. It is immutable, and so safe for
// concurrent use. A nil *Table is empty.
type Table struct {
	version  string
	prefixes []netip.Prefix
	matcher  Matcher
	// routes apply on this node. They are among fleet, which is nil unless some
	// route selects nodes.
	routes, fleet []*Route
}

// Matcher is a rule of precedence among routes.
type Matcher interface {
	// Lookup is as Table.Lookup. Addresses come unmapped and without a zone.
	Lookup(local, remote netip.AddrPort, inbound bool) *Route
	// Prefixes covers every remote address for which Lookup may return a route
	// that is no bypass.
	Prefixes() []netip.Prefix
}

// NewTable checks and copies routes. Among those that match a connection, the
// longest Remote prefix wins, then a route with Ports, then the longest Local
// prefix. Routes that could tie are an error.
//
// The table is that of a node without labels: see ForNode.
func NewTable(routes []Route) (*Table, error) {
	table, faults := newTable(routes)
	var errs []error
	for _, f := range faults {
		errs = append(errs, f.err)
	}
	return table, errors.Join(errs...)
}

// NewMatcherTable makes a table with another rule of precedence, such as
// Envoy's. The matcher must be immutable and return only members of routes,
// whose settings must be as ParseSettings returns them.
func NewMatcherTable(version string, routes []*Route, matcher Matcher) *Table {
	return &Table{version: version, routes: routes, matcher: matcher, prefixes: prefixmap.Outermost(matcher.Prefixes())}
}

// fault blames the route of the given name.
type fault struct {
	route string
	err   error
}

func newTable(routes []Route) (*Table, []fault) {
	var faults []fault
	var sound []*Route
	named := make(map[string]bool, len(routes))
	for _, given := range routes {
		r := given.normalized()
		err := cmp.Or(given.checkSelection(), checkMaxRate(r.MaxRate), r.checkSplit(), r.Resume.check(), r.Congestion.Validate())
		if named[r.Name] {
			err = errors.New("another route has the same name")
		}
		named[r.Name] = true
		if err != nil {
			faults = append(faults, fault{r.Name, fmt.Errorf("route %q: %w", r.Name, err)})
			continue
		}
		sound = append(sound, &r)
	}
	ties := &tieFinder{tied: map[*Route]bool{}}
	index, excess := newIndex(sound, ties)
	if faults = slices.Concat(faults, ties.faults, excess); len(faults) > 0 {
		return nil, faults
	}
	if slices.ContainsFunc(sound, func(r *Route) bool { return len(r.Nodes) > 0 }) {
		return (&Table{fleet: sound}).ForNode(nil), nil
	}
	return NewMatcherTable(digest(sound), sound, index), nil
}

// ForNode returns the table of a proxy with the given labels. It chooses among
// all the routes that t was first made from.
func (t *Table) ForNode(labels map[string]string) *Table {
	if t == nil || t.fleet == nil {
		return t
	}
	routes := slices.DeleteFunc(slices.Clone(t.fleet), func(r *Route) bool { return !r.selects(labels) })
	index, _ := newIndex(routes, nil) // the whole had no fault, so no part has
	table := NewMatcherTable(digest(routes), routes, index)
	table.fleet = t.fleet
	return table
}

// AllRoutes returns the routes that ForNode chooses from, whichever nodes they select.
func (t *Table) AllRoutes() []*Route {
	if t == nil || t.fleet == nil {
		return t.Routes()
	}
	return slices.Clone(t.fleet)
}

// NodeLabels returns, sorted, the names of the labels that matter to ForNode.
func (t *Table) NodeLabels() []string {
	if t == nil {
		return nil
	}
	var labels []string
	for _, r := range t.fleet {
		for label := range r.Nodes {
			labels = append(labels, label)
		}
	}
	slices.Sort(labels)
	return slices.Compact(labels)
}

// Lookup returns the route of a connection, or nil if none matches. Inbound
// means that the remote end connected, so that the server's port is local's.
func (t *Table) Lookup(local, remote netip.AddrPort, inbound bool) *Route {
	if t == nil || t.matcher == nil {
		return nil
	}
	return t.matcher.Lookup(plain(local), plain(remote), inbound)
}

func plain(end netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
}

// Prefixes returns sorted, disjoint prefixes that cover every remote address
// that may lead to a route other than a bypass.
func (t *Table) Prefixes() []netip.Prefix {
	if t == nil {
		return nil
	}
	return slices.Clone(t.prefixes)
}

// Routes returns the routes that Lookup chooses from.
func (t *Table) Routes() []*Route {
	if t == nil {
		return nil
	}
	return slices.Clone(t.routes)
}

// Version identifies the policy. For NewTable and Parse it is a digest of the
// routes, which comments and spelling do not affect.
func (t *Table) Version() string {
	if t == nil {
		return ""
	}
	return t.version
}

func digest(routes []*Route) string {
	hash := sha256.New()
	var line []byte
	for _, r := range routes {
		s := r.Congestion
		line = fmt.Appendf(line[:0], "%q %v %v %v %t %t %v %s %v %s %s\n",
			r.Name, r.Remote, r.Ports, r.Local, r.Bypass, r.ECN, r.MaxRate, s.Algorithm, s.Params, s.CWV, s.SlowStart)
		if r.Split != "" { // A policy without the key has the version that 0.1 gives it.
			line = fmt.Appendf(line, "split %s\n", r.Split)
		}
		if r.Resume != "" {
			line = fmt.Appendf(line, "resume %s\n", r.Resume)
		}
		hash.Write(line)
	}
	return hex.EncodeToString(hash.Sum(nil)[:6])
}
