package config_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/testkit/policytest"
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, s := range texts {
		list = append(list, netip.MustParsePrefix(s))
	}
	return list
}

func nameOf(r *config.Route) string {
	if r == nil {
		return ""
	}
	return r.Name
}

// bestRoutes is the slow, obvious twin of Lookup. It returns all that tie.
func bestRoutes(routes []config.Route, local, remote netip.AddrPort, inbound bool) (names []string) {
	port := remote.Port()
	if inbound {
		port = local.Port()
	}
	longest := func(list []netip.Prefix, addr netip.Addr) int {
		bits := -1
		for _, p := range list {
			if p.Contains(addr) {
				bits = max(bits, p.Bits())
			}
		}
		return bits
	}
	var best []int
	for _, r := range routes {
		rank := []int{longest(r.Remote, remote.Addr()), 0, 0}
		if len(r.Ports) > 0 {
			rank[1] = -1
			if slices.ContainsFunc(r.Ports, func(p config.PortRange) bool { return p.First <= port && port <= p.Last }) {
				rank[1] = 1
			}
		}
		if len(r.Local) > 0 {
			rank[2] = longest(r.Local, local.Addr())
		}
		switch order := slices.Compare(rank, best); {
		case slices.Contains(rank, -1):
		case order > 0:
			best, names = rank, []string{r.Name}
		case order == 0:
			names = append(names, r.Name)
		}
	}
	return names
}

func TestLookupAgreesWithItsSlowTwin(t *testing.T) {
	var tables, matches int
	for seed := range uint64(1000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		routes := policytest.Routes(rng)
		table, err := config.NewTable(routes)
		if err != nil {
			if !strings.Contains(err.Error(), "ties with") {
				t.Fatalf("seed %d: %v", seed, err)
			}
			continue
		}
		tables++
		for range 200 {
			local, remote, inbound := policytest.Connection(rng)
			got := table.Lookup(local, remote, inbound)
			if want := strings.Join(bestRoutes(routes, local, remote, inbound), " or "); nameOf(got) != want {
				t.Fatalf("seed %d: %v, %v, inbound %t: got %q, want %q", seed, local, remote, inbound, nameOf(got), want)
			}
			if got != nil && !got.Bypass {
				matches++
				if !slices.ContainsFunc(table.Prefixes(), func(p netip.Prefix) bool { return p.Contains(remote.Addr()) }) {
					t.Fatalf("seed %d: %v has a route but is outside %v", seed, remote, table.Prefixes())
				}
			}
		}
	}
	if tables < 300 || matches < 10000 {
		t.Errorf("only %d tables and %d matches were tried", tables, matches)
	}
}

func TestTableNormalizes(t *testing.T) {
	table, err := config.NewTable([]config.Route{
		{Name: "a", Remote: prefixes("10.8.1.0/24", "10.8.0.0/16"), Ports: []config.PortRange{{80, 90}, {85, 86}}},
		{Name: "b", Remote: prefixes("10.9.0.0/16"), Bypass: true, Congestion: cc.Settings{Algorithm: "HighSpeed"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	if got := table.Prefixes(); !slices.Equal(got, prefixes("10.8.0.0/16")) {
		t.Errorf("prefixes are %v", got)
	}
	if r := table.Routes(); r[0].Congestion.Algorithm != "auto" || r[1].Congestion.Algorithm != "hstcp" {
		t.Errorf("routes are %+v and %+v", r[0], r[1])
	}
	local, remote := netip.MustParseAddrPort("[::ffff:10.1.0.1]:9"), netip.MustParseAddrPort("[::ffff:10.8.0.1]:88")
	if got := nameOf(table.Lookup(local, remote, false)); got != "a" {
		t.Errorf("mapped addresses match %q", got)
	}
	if table = nil; table.Lookup(local, remote, false) != nil || table.Prefixes() != nil || table.Version() != "" {
		t.Error("a nil table is not empty")
	}
}

func TestNewTableRefuses(t *testing.T) {
	remote := prefixes("10.8.0.0/16")
	huge := config.Route{Name: "a", Remote: remote}
	for i := range 2000 {
		huge.Local = append(huge.Local, prefixes(fmt.Sprintf("10.1.%d.%d/32", i/256, i%256))...)
		huge.Ports = append(huge.Ports, config.PortRange{First: uint16(2*i + 1), Last: uint16(2*i + 1)})
	}
	for cause, routes := range map[string][]config.Route{
		"needs a name":    {{Remote: remote}},
		`no "remote"`:     {{Name: "a"}},
		"canonical form":  {{Name: "a", Remote: prefixes("10.8.1.2/16")}},
		"range of ports":  {{Name: "a", Remote: remote, Ports: []config.PortRange{{9, 8}}}},
		"can never match": {{Name: "a", Remote: remote, Local: prefixes("fd00::/8")}},
		"rate cap":        {{Name: "a", Remote: remote, MaxRate: -1}},
		"algorithm":       {{Name: "a", Remote: remote, Congestion: cc.Settings{Algorithm: "x"}}},
		"same name":       {{Name: "a", Remote: remote}, {Name: "a", Remote: prefixes("::/0")}},
		"combinations":    {huge},
		`route "b" ties with route "a" on remote 10.8.0.0/16;`: {
			{Name: "a", Remote: remote}, {Name: "b", Remote: remote, Nodes: map[string][]string{"zone": {"x"}}},
		},
	} {
		if table, err := config.NewTable(routes); table != nil || err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestForNode(t *testing.T) {
	table, err := config.NewTable([]config.Route{
		{Name: "eu", Remote: prefixes("10.8.0.0/16"), Nodes: map[string][]string{"region": {"de", "fr"}}},
		{Name: "us", Remote: prefixes("10.8.0.0/16"), Nodes: map[string][]string{"region": {"us"}, "tier": {"db"}}},
		{Name: "all", Remote: prefixes("10.0.0.0/8")},
	})
	if err != nil {
		t.Fatal(err)
	}
	end := netip.MustParseAddrPort("10.8.0.1:1")
	versions := map[string]bool{}
	for want, labels := range map[string]map[string]string{
		"eu": {"region": "fr"}, "us": {"region": "us", "tier": "db"}, "all": {"region": "us"},
	} {
		node := table.ForNode(labels)
		versions[node.Version()] = true
		if got := nameOf(node.Lookup(end, end, false)); got != want {
			t.Errorf("labels %v choose %q, want %q", labels, got, want)
		}
	}
	if len(versions) != 3 || !versions[table.Version()] {
		t.Errorf("versions are %v, and without labels %s", versions, table.Version())
	}
}

func BenchmarkLookup(b *testing.B) {
	for _, n := range []int{100, 100_000} {
		route := config.Route{Name: "a"}
		for i := range n {
			route.Remote = append(route.Remote, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}), 32))
		}
		table, err := config.NewTable([]config.Route{route})
		if err != nil {
			b.Fatal(err)
		}
		b.Run(fmt.Sprint("prefixes=", n), func(b *testing.B) {
			for i := 0; b.Loop(); i += 7919 {
				if end := netip.AddrPortFrom(route.Remote[i%n].Addr(), 443); table.Lookup(end, end, false) == nil {
					b.Fatal("no route")
				}
			}
		})
	}
}

// A fleet's routes tie exactly if the routes of some node do.
func TestTiesAmongNodesAgreeWithEachNodeAlone(t *testing.T) {
	outcomes := map[bool]int{}
	for seed := range uint64(3000) {
		rng := rand.New(rand.NewPCG(seed, 2))
		routes := policytest.WithNodes(rng, policytest.Routes(rng))
		someNodeTies := slices.ContainsFunc(policytest.EveryNode(), func(labels map[string]string) bool {
			_, err := config.NewTable(policytest.RoutesOf(labels, routes))
			return err != nil
		})
		if _, err := config.NewTable(routes); (err != nil) != someNodeTies {
			t.Fatalf("seed %d: got %v, want a tie: %t", seed, err, someNodeTies)
		}
		outcomes[someNodeTies]++
	}
	if outcomes[true] < 200 || outcomes[false] < 200 {
		t.Errorf("the outcomes were %v", outcomes)
	}
}
