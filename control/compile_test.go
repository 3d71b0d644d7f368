package control

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/policytest"
)

func parse(t testing.TB, routes string) *config.Table {
	t.Helper()
	table, err := config.Parse("p", []byte("{version: 1, routes: ["+routes+"]}"))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

// validate applies the Envoy protos' own rules, and Envoy's against repeating a match.
func validate(t *testing.T, packed *anypb.Any) {
	t.Helper()
	m, err := packed.UnmarshalNew()
	if err == nil {
		err = m.(interface{ ValidateAll() error }).ValidateAll()
	}
	if err != nil {
		t.Fatal(err)
	}
	listener, _ := m.(*listenerv3.Listener)
	type match struct {
		port                uint16
		destination, source netip.Prefix
	}
	seen := map[match]bool{}
	for _, fc := range listener.GetFilterChains() {
		for _, filter := range fc.GetFilters() {
			validate(t, filter.GetTypedConfig())
		}
		c, err := readChain(fc)
		if err != nil {
			t.Fatal(err)
		}
		for _, destination := range c.destinations {
			key := match{c.port, destination, c.sources[0]}
			if seen[key] {
				t.Fatalf("two chains match %v", key)
			}
			seen[key] = true
		}
	}
}

// overXDS returns the table that a client makes of what a server makes of table.
func overXDS(t *testing.T, table *config.Table) *config.Table {
	t.Helper()
	s, err := compile(table)
	var r resources
	for _, kind := range resourceTypes {
		if err != nil {
			t.Fatal(err)
		}
		for _, resource := range s.resources[kind] {
			validate(t, resource)
		}
		r, err = r.with(&discoveryv3.DiscoveryResponse{TypeUrl: kind, VersionInfo: s.version, Resources: s.resources[kind]})
	}
	if err != nil {
		t.Fatal(err)
	}
	return r.policy()
}

func nameOf(r *config.Route) string {
	if r == nil {
		return ""
	}
	return r.Name
}

func TestFileAndXDSChooseAlike(t *testing.T) {
	tables := 0
	for seed := range uint64(500) {
		rng := rand.New(rand.NewPCG(seed, 1))
		file, err := config.NewTable(policytest.Routes(rng))
		if err != nil {
			continue // a tie
		}
		tables++
		xds := overXDS(t, file)
		for range 500 {
			local, remote, inbound := policytest.Connection(rng)
			got, want := xds.Lookup(local, remote, inbound), file.Lookup(local, remote, inbound)
			if nameOf(got) != nameOf(want) || got != nil && got.Bypass != want.Bypass {
				t.Fatalf("seed %d: %v, %v, inbound %t: xDS gives %+v, the file %+v", seed, local, remote, inbound, got, want)
			}
			if got != nil && !got.Bypass && !slices.ContainsFunc(xds.Prefixes(), func(p netip.Prefix) bool { return p.Contains(remote.Addr()) }) {
				t.Fatalf("seed %d: %v has a route but is outside %v", seed, remote, xds.Prefixes())
			}
		}
	}
	if tables < 150 {
		t.Errorf("only %d tables were tried", tables)
	}
}

func TestSettingsSurviveXDS(t *testing.T) {
	file := parse(t, `{name: "a ü", remote: 10.8.0.0/16, algorithm: hstcp, params: {high_decrease: 0.2},
		cwv: off, slow_start: limited, ecn: true, max_rate: 812345677bit}`)
	xds := overXDS(t, file)
	want := *file.Routes()[0]
	want.Remote = nil
	if got := *xds.Routes()[0]; !reflect.DeepEqual(got, want) || xds.Version() != file.Version() || !slices.Equal(xds.Prefixes(), file.Prefixes()) {
		t.Errorf("got %+v, version %s and prefixes %v\nwant %+v", got, xds.Version(), xds.Prefixes(), want)
	}
	if empty := overXDS(t, parse(t, "")); len(empty.Routes())+len(empty.Prefixes()) > 0 {
		t.Errorf("an empty policy has routes %v", empty.Routes())
	}
}

func TestWidePortRangeListsItsComplement(t *testing.T) {
	chains, err := compileChains(parse(t, "{remote: 10.8.0.0/16, ports: 1024-65535}").Routes())
	if err != nil || len(chains) != 1024 {
		t.Errorf("got %d chains and %v; want 1023 for the other ports and one for the range", len(chains), err)
	}
}

func TestPolicyTooLargeForXDS(t *testing.T) {
	route := config.Route{Name: "a", Ports: []config.PortRange{{First: 1, Last: 30000}}}
	for i := range 100 {
		route.Remote = append(route.Remote, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i)}), 16))
	}
	table, err := config.NewTable([]config.Route{route})
	if err != nil {
		t.Fatal(err)
	}
	server := NewServer(nil)
	defer server.Stop()
	if err := server.SetPolicy(table); !errors.Is(err, errTooLarge) {
		t.Errorf("got %v", err)
	}
}
