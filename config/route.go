// Package config holds longhaul's policy: the routes that say which
// connections to carry and how, the table that finds a connection's route, and
// the file that both are read from.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// The algorithms of the routes that name none.
const (
	// AutoAlgorithm serves those that tune nothing either.
	AutoAlgorithm = "auto"
	// DefaultAlgorithm serves those that set Params, CWV or SlowStart, which mean
	// nothing to AutoAlgorithm.
	DefaultAlgorithm = "stcp"
)

// leastMaxRate is 10 kbit/s, about one full segment a second. A lower cap is
// a slip of the unit, and would stall its flows.
const leastMaxRate cc.Rate = 1250

// Route selects connections and says how to carry them. A Route that came from
// a Table is shared and must not be changed.
type Route struct {
	// Name is unique in its table.
	Name string

	// Remote covers the far end, whichever end connects.
	Remote []netip.Prefix
	// Ports, unless empty, covers the server's port.
	Ports []PortRange
	// Local, unless empty, covers the near end.
	Local []netip.Prefix
	// Nodes confines the route to proxies that have, for every label named, one
	// of the values listed. See Table.ForNode.
	Nodes map[string][]string

	// Bypass leaves the connections to the kernel.
	Bypass bool
	// Split, unless empty, overrides the proxy's own setting. ECN and MaxRate
	// imply SplitAlways, and are an error with SplitAuto.
	Split Split
	// Resume starts new flows at their path's known rate (RFC 9959).
	Resume Resume
	// ECN asks for explicit congestion notification on the WAN leg.
	ECN bool
	// MaxRate, unless zero, caps the sum of the route's flows.
	MaxRate cc.Rate
	// Congestion is valid in a Route from a Table, and has the algorithm's canonical name.
	Congestion cc.Settings
}

// PortRange includes both of its ends.
type PortRange struct{ First, Last uint16 }

// Contains reports whether port is in the range.
func (r PortRange) Contains(port uint16) bool { return r.First <= port && port <= r.Last }

func (r PortRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// normalized returns a deep copy in which equal meanings are spelled alike.
func (r Route) normalized() Route {
	r.Remote, r.Local, r.Ports = sortedSet(r.Remote), sortedSet(r.Local), mergePorts(r.Ports)
	r.Nodes = maps.Clone(r.Nodes)
	for label, values := range r.Nodes {
		r.Nodes[label] = slices.Clone(values)
	}
	s := &r.Congestion
	if len(s.Params) > 0 || s.CWV != "" || s.SlowStart != "" {
		s.Algorithm = cmp.Or(s.Algorithm, DefaultAlgorithm)
	}
	s.Algorithm = cmp.Or(s.Algorithm, AutoAlgorithm)
	if algorithm, ok := cc.Lookup(s.Algorithm); ok {
		s.Algorithm = algorithm.Name
	}
	s.Params = maps.Clone(s.Params)
	return r
}

func sortedSet(prefixes []netip.Prefix) []netip.Prefix {
	prefixes = slices.Clone(prefixes)
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

func mergePorts(ranges []PortRange) []PortRange {
	ranges = slices.Clone(ranges)
	slices.SortFunc(ranges, func(a, b PortRange) int { return cmp.Compare(a.First, b.First) })
	merged := ranges[:0]
	for _, r := range ranges {
		if n := len(merged); n > 0 && int(r.First) <= int(merged[n-1].Last)+1 {
			merged[n-1].Last = max(merged[n-1].Last, r.Last)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// checkSelection reports the first fault in the name or in what r selects.
func (r *Route) checkSelection() error {
	if err := units.CheckName(r.Name); err != nil {
		return err
	}
	if len(r.Remote) == 0 {
		return errors.New(`it has no "remote"; to match every peer, list 0.0.0.0/0 and ::/0`)
	}
	for _, p := range slices.Concat(r.Remote, r.Local) {
		if !p.IsValid() || p != p.Masked() || p.Addr().Is4In6() {
			return fmt.Errorf("%v is not a prefix in canonical form", p)
		}
	}
	for _, ports := range r.Ports {
		if ports.First == 0 || ports.First > ports.Last {
			return fmt.Errorf("%v is not a range of ports", ports)
		}
	}
	has := func(prefixes []netip.Prefix, is4 bool) bool {
		return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr().Is4() == is4 })
	}
	share := func(is4 bool) bool { return has(r.Remote, is4) && has(r.Local, is4) }
	if len(r.Local) > 0 && !share(true) && !share(false) {
		return errors.New(`it can never match: "local" and "remote" have no IP version in common`)
	}
	return nil
}

func checkMaxRate(r cc.Rate) error {
	if r != 0 && (r < leastMaxRate || math.IsNaN(float64(r)) || math.IsInf(float64(r), 0)) {
		return fmt.Errorf("a rate cap must be 0 for none or at least %s, not %s", units.FormatRate(leastMaxRate), units.FormatRate(r))
	}
	return nil
}

// selects reports whether r applies on a node with these labels.
func (r *Route) selects(labels map[string]string) bool {
	for label, values := range r.Nodes {
		if value, ok := labels[label]; !ok || !slices.Contains(values, value) {
			return false
		}
	}
	return true
}

// sharesNode reports whether some node could be given both routes.
func (r *Route) sharesNode(other *Route) bool {
	for label, values := range r.Nodes {
		theirs, named := other.Nodes[label]
		if named && !slices.ContainsFunc(values, func(v string) bool { return slices.Contains(theirs, v) }) {
			return false
		}
	}
	return true
}
