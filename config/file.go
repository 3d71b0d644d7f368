package config

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/longhaul-proxy/longhaul/internal/document"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

var (
	fileKeys  = []string{"version", "defaults", "routes", "$schema"}
	routeKeys = slices.Concat([]string{"name", "remote", "ports", "local", "nodes", "bypass"}, settingKeys)
)

// Load reads a policy file as Parse does.
func Load(path string) (*Table, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return Read(path, file)
}

// Read is as Parse. It stops reading at the size limit.
func Read(name string, r io.Reader) (*Table, error) {
	data, err := document.ReadAll(r)
	if err != nil {
		return nil, err
	}
	return Parse(name, data)
}

// Parse reads a policy in YAML or JSON, of at most 16 MiB. The error has a line
// "name:line: cause" for each of the first 100 faults.
func Parse(name string, data []byte) (*Table, error) {
	d := newReader()
	var table *Table
	if root := d.Root(data); root != nil {
		table = d.policy(root)
	}
	if err := d.Err(name); err != nil {
		return nil, err
	}
	return table, nil
}

// reader knows the keys of a policy.
type reader struct{ *document.Reader }

func newReader() reader {
	return reader{&document.Reader{
		Kind:     "policy",
		Least:    `a policy without routes is "version: 1" and "routes: []"`,
		Negation: `to leave addresses or ports out, give them a route of their own with "bypass: true"`,
	}}
}

func (d reader) policy(root *document.Node) *Table {
	if inner := document.Peek(root, "policy"); inner != nil && document.Peek(root, "routes") == nil {
		d.Failf(inner, `these look like Helm values; give the policy itself, which is the text under "policy"`)
		return nil
	}
	fields := d.Fields("the policy", root, fileKeys)
	if !document.IsMapping(root) || !d.CheckVersion(root, fields, "1") {
		return nil
	}
	var defaults Route
	if f, ok := document.Find(fields, "defaults"); ok && !document.IsNull(f.Value) {
		defaults = d.settings(d.Fields("defaults", f.Value, settingKeys), defaults)
	}
	f, ok := document.Find(fields, "routes")
	if !ok || document.IsNull(f.Value) {
		d.Failf(root, `there are no routes; if that is meant, write "routes: []"`)
		return nil
	}
	return d.routes(d.Entries(f, routeKeys), defaults)
}

func (d reader) routes(nodes []*document.Node, defaults Route) *Table {
	routes := make([]Route, 0, len(nodes))
	named := make(map[string]*document.Node, len(nodes))
	for i, n := range nodes {
		route, sound := d.route(n, fmt.Sprint("route-", i+1), defaults)
		if first := named[route.Name]; first != nil {
			d.Failf(n, "route name %q is already used on line %d", route.Name, first.Line)
			continue
		}
		named[route.Name] = n
		if sound {
			routes = append(routes, route)
		}
	}
	table, faults := newTable(routes)
	for _, f := range faults {
		d.Failf(named[f.route], "%v", f.err)
	}
	return table
}

// route also reports whether what the route selects is known for sure. If not,
// checking it for ties would only add false errors.
func (d reader) route(n *document.Node, name string, defaults Route) (r Route, sound bool) {
	before := d.Failures()
	fields := d.Fields("a route", n, routeKeys)
	sound = d.Failures() == before
	r = d.settings(fields, defaults)
	r.Name = name
	before = d.Failures()
	for _, f := range fields {
		switch f.Name() {
		case "name":
			if given, ok := d.Text(f); ok {
				r.Name = given
			}
		case "remote":
			r.Remote = document.List(d.Reader, f, units.ParsePrefix)
		case "local":
			r.Local = document.List(d.Reader, f, units.ParsePrefix)
		case "ports":
			r.Ports = document.List(d.Reader, f, parsePorts)
		case "nodes":
			r.Nodes = map[string][]string{}
			for _, label := range d.Fields("nodes", f.Value, nil) {
				r.Nodes[label.Name()] = document.List(d.Reader, label, func(s string) (string, error) { return s, nil })
			}
		}
	}
	return r, sound && d.Failures() == before
}

func parsePorts(s string) (PortRange, error) {
	first, last, err := units.ParsePorts(s)
	return PortRange{first, last}, err
}
