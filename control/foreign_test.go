package control

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	_ "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	cachev3 "github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	serverv3 "github.com/envoyproxy/go-control-plane/pkg/server/v3"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"go.yaml.in/yaml/v4"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
)

// foreignServer is go-control-plane's own server and snapshot cache.
type foreignServer struct {
	address string
	cache   cachev3.SnapshotCache
	grpc    *grpc.Server

	mu       sync.Mutex
	requests []*discoveryv3.DiscoveryRequest
	nonces   map[string]string // to "type@version"
}

func startForeign(t *testing.T, address string) *foreignServer {
	s := &foreignServer{cache: cachev3.NewSnapshotCache(true, cachev3.IDHash{}, nil), grpc: grpc.NewServer(), nonces: map[string]string{}}
	callbacks := serverv3.CallbackFuncs{
		StreamRequestFunc: func(_ int64, r *discoveryv3.DiscoveryRequest) error {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.requests = append(s.requests, proto.CloneOf(r))
			return nil
		},
		StreamResponseFunc: func(_ context.Context, _ int64, _ *discoveryv3.DiscoveryRequest, r *discoveryv3.DiscoveryResponse) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.nonces[r.GetNonce()] = r.GetTypeUrl() + "@" + r.GetVersionInfo()
		},
	}
	discoveryv3.RegisterAggregatedDiscoveryServiceServer(s.grpc, serverv3.NewServer(t.Context(), s.cache, callbacks))
	s.address = serveOn(t, address, s.grpc)
	return s
}

func (s *foreignServer) set(t *testing.T, version string, messages ...proto.Message) {
	t.Helper()
	byType := map[string][]types.Resource{clusterType: nil, listenerType: nil}
	for _, m := range messages {
		kind := "type.googleapis.com/" + string(proto.MessageName(m))
		byType[kind] = append(byType[kind], m)
	}
	snapshot, err := cachev3.NewSnapshot(version, byType)
	if err == nil {
		err = s.cache.SetSnapshot(t.Context(), "node", snapshot)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// seen returns the requests so far for which wanted holds. It is also told the
// type and version of the response that a request's nonce names.
func (s *foreignServer) seen(wanted func(r *discoveryv3.DiscoveryRequest, answers string) bool) (found []*discoveryv3.DiscoveryRequest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.requests {
		if wanted(r, s.nonces[r.GetResponseNonce()]) {
			found = append(found, r)
		}
	}
	return found
}

// fromYAML fills m from Envoy's YAML.
func fromYAML[M proto.Message](t *testing.T, m M, text string) M {
	t.Helper()
	var value any
	errYAML := yaml.Unmarshal([]byte(text), &value)
	data, errJSON := json.Marshal(value)
	if err := cmp.Or(errYAML, errJSON, protojson.Unmarshal(data, m)); err != nil {
		t.Fatalf("%v in\n%s", err, text)
	}
	return m
}

func clusterWith(t *testing.T, name, settings string) *clusterv3.Cluster {
	return fromYAML(t, &clusterv3.Cluster{}, fmt.Sprintf("{name: %q, metadata: {filter_metadata: {istio: {}, longhaul: {%s}}}}", name, settings))
}

// chainTo is the YAML of a filter chain.
func chainTo(cluster, match string) string {
	return fmt.Sprintf(`{filter_chain_match: {%s}, filters: [{name: envoy.filters.network.tcp_proxy, typed_config: {
		"@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy, stat_prefix: x, cluster: %q}}]}`, match, cluster)
}

// listenerOn puts a filter of a type unknown here before each chain's own, as istiod does.
func listenerOn(t *testing.T, address, extra string, chains ...string) *listenerv3.Listener {
	at := netip.MustParseAddrPort(address)
	l := fromYAML(t, &listenerv3.Listener{}, fmt.Sprintf(`{name: %q, address: {socket_address: {address: %q, port_value: %d}}, filter_chains: [%s], %s}`,
		address, at.Addr(), at.Port(), strings.Join(chains, ","), extra))
	stats := &anypb.Any{TypeUrl: "type.googleapis.com/stats.PluginConfig", Value: []byte{0x30, 1}}
	for _, fc := range l.GetFilterChains() {
		fc.Filters = append([]*listenerv3.Filter{{Name: "istio.stats", ConfigType: &listenerv3.Filter_TypedConfig{TypedConfig: stats}}}, fc.Filters...)
	}
	return l
}

// expectRoutes checks connections written "local > remote", or with < if inbound.
func expectRoutes(t *testing.T, table *config.Table, want map[string]string) {
	t.Helper()
	for connection, name := range want {
		words := strings.Fields(connection)
		remote := netip.MustParseAddrPort(words[2])
		route := table.Lookup(netip.MustParseAddrPort(words[0]), remote, words[1] == "<")
		if nameOf(route) != name {
			t.Errorf("%s: got route %q, want %q", connection, nameOf(route), name)
		}
		covered := route == nil || route.Bypass
		for _, p := range table.Prefixes() {
			covered = covered || p.Contains(remote.Addr())
		}
		if !covered {
			t.Errorf("%s is outside the prefixes %v", connection, table.Prefixes())
		}
	}
}

func TestResourcesInTheShapeOfIstiod(t *testing.T) {
	const (
		outbound = "traffic_direction: OUTBOUND, bind_to_port: false"
		db       = "outbound|5432||db.example"
		store    = "outbound|9000||store.example"
		rsync    = "inbound|873||"
		kernel   = "outbound|9001||kernel.example"
		http     = `{filter_chain_match: {transport_protocol: raw_buffer, application_protocols: [http/1.1, h2c]}, filters: [{name: hcm, typed_config: {
			"@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager, stat_prefix: %s}}]}`
		option = "{name: %q, upstream_bind_config: {source_address: {address: 0.0.0.0, port_value: 0}, socket_options: [{level: 6, name: 13, buf_value: %s}]}}"
	)
	passthrough := "default_filter_chain: " + chainTo("PassthroughCluster", "")
	messages := []proto.Message{
		clusterWith(t, db, "algorithm: hstcp"), clusterWith(t, store, "max_rate: 1Gbit"), clusterWith(t, rsync, ""),
		fromYAML(t, &clusterv3.Cluster{}, fmt.Sprintf(option, kernel, "aGlnaHNwZWVkAA==")), // highspeed\0
		fromYAML(t, &clusterv3.Cluster{}, fmt.Sprintf(option, "dctcp", "ZGN0Y3A=")),
		&clusterv3.Cluster{Name: "PassthroughCluster"}, &clusterv3.Cluster{Name: "BlackHoleCluster"},

		listenerOn(t, "0.0.0.0:15001", "use_original_dst: true, traffic_direction: OUTBOUND",
			chainTo("BlackHoleCluster", "destination_port: 15001"), chainTo("PassthroughCluster", "")),
		listenerOn(t, "10.8.0.5:5432", outbound+`, additional_addresses: [{address: {socket_address: {address: "fd00:8::5", port_value: 5432}}}]`, chainTo(db, "")),
		listenerOn(t, "0.0.0.0:9000", outbound+","+passthrough, chainTo(store, "prefix_ranges: [{address_prefix: 10.9.0.0, prefix_len: 16}]")),
		listenerOn(t, "10.9.0.7:9000", outbound, chainTo("dctcp", "")),
		listenerOn(t, "10.9.0.8:9001", outbound, chainTo(kernel, "")),
		listenerOn(t, "0.0.0.0:443", outbound+","+passthrough, chainTo(store, "server_names: [store.example]")),
		listenerOn(t, "0.0.0.0:15006", "traffic_direction: INBOUND, listener_filters: [{name: envoy.filters.listener.original_dst}]",
			chainTo("BlackHoleCluster", "destination_port: 873, transport_protocol: tls"),
			chainTo(rsync, "destination_port: 873, transport_protocol: raw_buffer, source_prefix_ranges: [{address_prefix: 10.7.0.0, prefix_len: 16}]")),
		fromYAML(t, &listenerv3.Listener{}, "{name: dns, address: {socket_address: {address: 10.8.0.5, port_value: 5432, protocol: UDP}}}"),
		fromYAML(t, &listenerv3.Listener{}, "{name: connect_originate, internal_listener: {}}"),
	}
	size := 0
	for port := 8000; size <= 5<<20; port++ {
		l := listenerOn(t, fmt.Sprint("0.0.0.0:", port), outbound+","+passthrough, fmt.Sprintf(http, strings.Repeat("x", 64<<10)))
		messages, size = append(messages, l), size+proto.Size(l)
	}
	server := startForeign(t, "")
	server.set(t, "2026-01-01T00:00:00Z/7", messages...)
	table := follow(t, ClientOptions{Server: server.address}).next(t)
	expectRoutes(t, table, map[string]string{
		"10.1.0.1:1 > 10.8.0.5:5432": db, "[fd00::1]:1 > [fd00:8::5]:5432": db, "10.1.0.1:1 > 10.8.0.6:5432": "",
		"10.1.0.1:1 > 10.9.3.3:9000": store, "10.1.0.1:1 > 10.10.0.1:9000": "", "10.1.0.1:1 > 10.9.0.7:9000": "",
		"10.1.0.1:1 > 10.9.0.8:9001": kernel, "10.1.0.1:1 > 10.9.3.3:443": "", "10.1.0.1:1 > 10.9.3.3:8000": "",
		"10.1.0.1:873 < 10.7.0.1:1": rsync, "10.1.0.1:873 < 10.6.0.1:1": "", "10.1.0.1:1 > 10.7.0.1:873": "",
		"10.1.0.1:5432 < 10.8.0.5:1": "",
	})
	if got := fmt.Sprint(table.Prefixes()); got != "[10.7.0.0/16 10.8.0.5/32 10.9.0.0/16 fd00:8::5/128]" {
		t.Errorf("prefixes are %s", got)
	}
	for _, r := range table.Routes() {
		if want := map[string]string{db: "hstcp", kernel: "hstcp", store: "auto", rsync: "auto"}[r.Name]; r.Congestion.Algorithm != want {
			t.Errorf("%s has algorithm %q, want %q", r.Name, r.Congestion.Algorithm, want)
		}
	}
}

func TestChainsNarrowWithoutBacktracking(t *testing.T) {
	const wide, narrow = "prefix_ranges: [{address_prefix: 10.0.0.0, prefix_len: 8}]", "prefix_ranges: [{address_prefix: 10.8.9.9, prefix_len: 16}]"
	listener, _ := pack(listenerOn(t, "0.0.0.0:0", "default_filter_chain: "+chainTo("default", ""),
		chainTo("wide", wide),
		chainTo("port", "destination_port: 22, "+narrow),
		chainTo("source", narrow+", source_prefix_ranges: [{address_prefix: 10.1.0.0, prefix_len: 16}]"),
		chainTo("source port", wide+", source_ports: [7]"),
		chainTo("same host", wide+", source_type: SAME_IP_OR_LOOPBACK"),
	))
	wrapped, _ := pack(&discoveryv3.Resource{Name: "named", Resource: listener})
	all, err := readListeners([]*anypb.Any{wrapped})
	if err != nil {
		t.Fatal(err)
	}
	clusters := clusterRoutes{}
	for name := range all.clusterNames() {
		clusters[name] = &config.Route{Name: name}
	}
	table, err := resources{clusters: clusters, selection: all}.policy()
	if err != nil {
		t.Fatal(err)
	}
	expectRoutes(t, table, map[string]string{
		"10.1.0.1:1 > 10.9.0.1:80": "wide", "10.1.0.1:7 > 10.9.0.1:80": "source port",
		"10.1.0.1:1 > 10.8.0.1:22": "port", "10.1.0.1:22 < 10.8.0.1:1": "port", "10.1.0.1:1 > 10.9.0.1:22": "default",
		"10.1.0.1:1 > 10.8.0.1:80": "source", "10.2.0.1:1 > 10.8.0.1:80": "default",
	})
}

func TestBadResourcesAreNamed(t *testing.T) {
	for want, m := range map[string]proto.Message{
		`cluster "a": algorithm: unknown value "stpc"; did you mean "stcp"?`: clusterWith(t, "a", "algorithm: stpc"),
		`unknown key "rate"`: clusterWith(t, "a", "rate: 1Gbit"),
		`cluster "a\x1b[31m": it needs a name of printable characters`: &clusterv3.Cluster{Name: "a\x1b[31m", Metadata: clusterWith(t, "a", "").GetMetadata()},
		`unknown key "sni"`:   fromYAML(t, &listenerv3.Listener{}, `{name: a, metadata: {filter_metadata: {longhaul.routes.v1: {remote: "::/0", sni: x}}}}`),
		"ambiguous":           clusterWith(t, "a", "max_rate: 1000000"),
		"is not an IP prefix": listenerOn(t, "0.0.0.0:0", "", chainTo("a", "prefix_ranges: [{address_prefix: 10.0.0.0, prefix_len: 33}]")),
		"is not a port":       listenerOn(t, "0.0.0.0:0", "", chainTo("a", "destination_port: 65558")),
		"have the same match": listenerOn(t, "0.0.0.0:0", "", chainTo("a", ""), chainTo("b", "")),
	} {
		_, err := tableOf(responseOf(t, "1", clusterWith(t, "a", "")), responseOf(t, "1", m))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestUnrelatedListenersDoNoHarm(t *testing.T) {
	t.Parallel()
	const catchAll, eu = "use_original_dst: true", "prefix_ranges: [{address_prefix: 10.8.0.0, prefix_len: 16}]"
	server := startForeign(t, "")
	server.set(t, "1\x1b[2J", clusterWith(t, "eu", ""), &clusterv3.Cluster{Name: "x"}, &clusterv3.Cluster{Name: "y"}, &clusterv3.Cluster{Name: "z\x1b"},
		listenerOn(t, "0.0.0.0:15001", catchAll, chainTo("x", ""), chainTo("x", eu), chainTo("x", "destination_port: 443")),
		listenerOn(t, "0.0.0.0:15002", catchAll, chainTo("y", "")),
		listenerOn(t, "0.0.0.0:15003", catchAll, chainTo("eu", eu), chainTo("x", ""), chainTo("y", "")),
		listenerOn(t, "0.0.0.0:81", "", chainTo("x", "prefix_ranges: [{address_prefix: nowhere}]"), chainTo("x", "destination_port: 70000")))
	table := follow(t, ClientOptions{Server: server.address}).next(t)
	expectRoutes(t, table, map[string]string{
		"10.1.0.1:1 > 10.8.0.1:80": "eu", "10.1.0.1:1 > 10.8.0.1:443": "eu", "10.1.0.1:1 > 10.9.0.1:80": "", "10.1.0.1:1 > 10.8.0.1:81": "",
	})
	if table.Version() != `1\x1b[2J` {
		t.Errorf("the version is %q", table.Version())
	}
}

func TestChainsThatCanNeverMatchAreLoggedOnce(t *testing.T) {
	t.Parallel()
	want := map[string]string{
		"sni": "server_names", "alpn": "application_protocols", "tls": "transport_protocol", "local": "within one host", "port": "not the listener's address",
		"address": "not the listener's address", "matcher": "filter_chain_matcher", "pipe": "no TCP address", "http": "no filter chain",
	}
	messages := []proto.Message{
		clusterWith(t, "fine", ""), clusterWith(t, "bypass", "bypass: true"), &clusterv3.Cluster{Name: "theirs"},
		listenerOn(t, "10.8.0.1:443", "", chainTo("fine", "transport_protocol: raw_buffer"),
			chainTo("sni", "server_names: [a]"), chainTo("theirs", "server_names: [b]"), chainTo("bypass", "server_names: [c]"),
			chainTo("alpn", "application_protocols: [h2]"), chainTo("tls", "transport_protocol: tls"), chainTo("local", "source_type: SAME_IP_OR_LOOPBACK"),
			chainTo("port", "destination_port: 80"), chainTo("address", "prefix_ranges: [{address_prefix: 10.9.0.0, prefix_len: 16}]")),
		listenerOn(t, "10.8.0.2:443", "filter_chain_matcher: {}", chainTo("matcher", "")),
		fromYAML(t, &listenerv3.Listener{}, "{name: pipe, address: {pipe: {path: /x}}, default_filter_chain: "+chainTo("pipe", "")+"}"),
	}
	for name := range want {
		messages = append(messages, clusterWith(t, name, ""))
	}
	server := startForeign(t, "")
	core, logs := observer.New(zap.WarnLevel)
	client := follow(t, ClientOptions{Server: server.address, Logger: zap.New(core)})
	for _, version := range []string{"1", "2"} {
		server.set(t, version, messages...)
		for client.next(t).Version() != version {
			continue // half of the change, on a busy machine
		}
	}
	client.stop()
	for _, line := range logs.All() {
		name, reason := fmt.Sprint(line.ContextMap()["cluster"]), fmt.Sprint(line.ContextMap()["reason"])
		if cause, expected := want[name]; !expected || !strings.Contains(reason, cause) {
			t.Errorf("logged %q with %v", line.Message, line.ContextMap())
		}
		delete(want, name)
	}
	if len(want) > 0 {
		t.Errorf("not logged: %v", want)
	}
}
