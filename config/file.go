package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"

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
	data, err := io.ReadAll(io.LimitReader(r, maxBytes+1))
	if err != nil {
		return nil, err
	}
	return Parse(name, data)
}

// Parse reads a policy in YAML or JSON, of at most 16 MiB. The error has a line
// "name:line: cause" for each fault.
func Parse(name string, data []byte) (*Table, error) {
	var d document
	var table *Table
	if root := d.root(data); root != nil {
		table = d.policy(root)
	}
	err := d.err(func(p problem) error {
		if p.line == 0 {
			return fmt.Errorf("%s: %s", name, p.text)
		}
		return fmt.Errorf("%s:%d: %s", name, p.line, p.text)
	})
	if err != nil {
		return nil, err
	}
	return table, nil
}

func (d *document) policy(root *yaml.Node) *Table {
	fields := d.fields("the policy", root, fileKeys)
	if root.Kind != yaml.MappingNode {
		return nil
	}
	if f, ok := find(fields, "version"); !ok {
		d.failf(root, `"version: 1" is missing`)
	} else if version, ok := d.text(f); ok && version != "1" && version != "1.0" {
		// The other complaints would be about a format that we do not know.
		d.problems = nil
		d.failf(f.value, "version %q is not supported; this longhaul reads version 1", version)
		return nil
	}
	defaults := builtInDefaults()
	if f, ok := find(fields, "defaults"); ok && !isNull(f.value) {
		defaults = d.settings(d.fields("defaults", f.value, settingKeys), defaults)
	}
	f, ok := find(fields, "routes")
	if !ok || isNull(f.value) {
		d.failf(root, `there are no routes; if that is meant, write "routes: []"`)
		return nil
	}
	return d.routes(items(f.value), defaults)
}

func (d *document) routes(nodes []*yaml.Node, defaults Route) *Table {
	routes := make([]Route, 0, len(nodes))
	named := make(map[string]*yaml.Node, len(nodes))
	for i, n := range nodes {
		route, sound := d.route(n, fmt.Sprint("route-", i+1), defaults)
		if first := named[route.Name]; first != nil {
			d.failf(n, "route name %q is already used on line %d", route.Name, first.Line)
			continue
		}
		named[route.Name] = n
		if sound {
			routes = append(routes, route)
		}
	}
	table, faults := newTable(routes)
	for _, f := range faults {
		d.failf(named[f.route], "%v", f.err)
	}
	return table
}

// route also reports whether what the route selects is known for sure. If not,
// checking it for ties would only add false errors.
func (d *document) route(n *yaml.Node, name string, defaults Route) (r Route, sound bool) {
	before := len(d.problems)
	fields := d.fields("a route", n, routeKeys)
	sound = len(d.problems) == before
	r = d.settings(fields, defaults)
	r.Name = name
	before = len(d.problems)
	for _, f := range fields {
		switch f.name() {
		case "name":
			if given, ok := d.text(f); ok {
				r.Name = given
			}
		case "remote":
			r.Remote = list(d, f, units.ParsePrefix)
		case "local":
			r.Local = list(d, f, units.ParsePrefix)
		case "ports":
			r.Ports = list(d, f, parsePorts)
		case "nodes":
			r.Nodes = map[string][]string{}
			for _, label := range d.fields("nodes", f.value, nil) {
				r.Nodes[label.name()] = list(d, label, func(s string) (string, error) { return s, nil })
			}
		}
	}
	return r, sound && len(d.problems) == before
}

func parsePorts(s string) (PortRange, error) {
	first, last, isRange := strings.Cut(strings.ReplaceAll(strings.TrimSuffix(s, ".0"), "–", "-"), "-")
	if !isRange {
		last = first
	}
	a, errFirst := strconv.ParseUint(strings.TrimSpace(first), 10, 16)
	b, errLast := strconv.ParseUint(strings.TrimSpace(last), 10, 16)
	switch {
	case errors.Join(errFirst, errLast) != nil || a == 0:
		return PortRange{}, fmt.Errorf("%q is not a port from 1 to 65535 or a range such as 50000-51000", s)
	case a > b:
		return PortRange{}, fmt.Errorf("range %q runs backwards", s)
	}
	return PortRange{uint16(a), uint16(b)}, nil
}
