// Package control carries policy over xDS, as ordinary Envoy v3 resources on one
// ADS stream. A Listener's filter chains select connections, each chain's
// tcp_proxy names a Cluster, and the Cluster holds a route's settings.
package control

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"time"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

const (
	clusterType  = "type.googleapis.com/envoy.config.cluster.v3.Cluster"
	listenerType = "type.googleapis.com/envoy.config.listener.v3.Listener"

	// settingsKey is the entry of a Cluster's filter_metadata that holds its settings.
	settingsKey = "longhaul"
	// optionalKey is a second entry, for settings that a proxy may do without.
	// A proxy refuses a key that it does not know under settingsKey, but not here.
	optionalKey = "longhaul.optional"
	// preferredKey, under optionalKey, names an algorithm to use in place of the
	// settings' own, if the proxy knows it.
	preferredKey = "preferred_algorithm"
	// labelsKey is the entry of a node's metadata that holds its labels, as in Istio.
	labelsKey = "LABELS"

	// Linux's IPPROTO_TCP and TCP_CONGESTION, whatever this program runs on.
	levelTCP, optionCongestion = 6, 13
)

// clusterRoutes holds every Cluster by name, with nil for those that are not ours.
type clusterRoutes map[string]*config.Route

// carries reports whether the connections of a Cluster go through the proxy.
func (c clusterRoutes) carries(name string) bool { return c[name] != nil && !c[name].Bypass }

// knownClusters remembers Clusters by the digest of their encoding. Every
// response repeats them all, and few have changed.
type knownClusters map[[sha256.Size]byte]namedRoute

type namedRoute struct {
	name  string
	route *config.Route
}

func readClusters(packed []*anypb.Any, known knownClusters) (clusterRoutes, knownClusters, error) {
	routes, nowKnown := make(clusterRoutes, len(packed)), make(knownClusters, len(packed))
	for _, resource := range packed {
		digest := sha256.Sum256(resource.GetValue())
		c, ok := known[digest]
		if !ok {
			var cluster clusterv3.Cluster
			err := unpack(resource, &cluster)
			if err == nil {
				c.route, err = routeOf(&cluster)
			}
			if c.name = cluster.GetName(); err != nil {
				return nil, nil, fmt.Errorf("cluster %q: %w", c.name, err)
			}
		}
		if other, repeated := routes[c.name]; repeated && (c.route != nil || other != nil) {
			return nil, nil, fmt.Errorf("cluster %q is repeated", c.name)
		}
		routes[c.name], nowKnown[digest] = c.route, c
	}
	return routes, nowKnown, nil
}

func routeOf(c *clusterv3.Cluster) (*config.Route, error) {
	settings, ours := c.GetMetadata().GetFilterMetadata()[settingsKey]
	if !ours {
		// A name that only a kernel knows, such as dctcp, is meant for that kernel.
		algorithm, known := cc.Lookup(congestionOption(c))
		if !known {
			return nil, nil
		}
		settings = &structpb.Struct{Fields: map[string]*structpb.Value{"algorithm": structpb.NewStringValue(algorithm.Name)}}
	}
	if err := units.CheckName(c.GetName()); err != nil {
		return nil, err
	}
	text, err := withOptional(settings, c.GetMetadata().GetFilterMetadata()[optionalKey]).MarshalJSON()
	if err != nil {
		return nil, err
	}
	route, err := config.ParseSettings(text)
	route.Name = c.GetName()
	return &route, err
}

// withOptional adds the optional settings that this version knows, unless settings has them.
func withOptional(settings, optional *structpb.Struct) *structpb.Struct {
	fields := map[string]*structpb.Value{}
	for _, key := range []string{"split", "resume"} {
		if value, given := optional.GetFields()[key]; given {
			fields[key] = value
		}
	}
	maps.Copy(fields, settings.GetFields())
	preferred := optional.GetFields()[preferredKey]
	if _, known := cc.Lookup(preferred.GetStringValue()); known {
		fields["algorithm"] = preferred
		delete(fields, "params") // they belong to the other algorithm
	}
	return &structpb.Struct{Fields: fields}
}

func congestionOption(c *clusterv3.Cluster) string {
	for _, option := range c.GetUpstreamBindConfig().GetSocketOptions() {
		if option.GetLevel() == levelTCP && option.GetName() == optionCongestion {
			return strings.TrimRight(string(option.GetBufValue()), "\x00")
		}
	}
	return ""
}

// clusterOf is the inverse of routeOf. To Envoy, its Cluster passes a connection
// on to where it was going.
func clusterOf(r *config.Route) *clusterv3.Cluster {
	metadata := map[string]*structpb.Struct{settingsKey: {Fields: settingsOf(r)}}
	if optional := optionalOf(r); len(optional) > 0 && !r.Bypass {
		metadata[optionalKey] = stringStruct(optional)
	}
	return &clusterv3.Cluster{
		Name:                 r.Name,
		ClusterDiscoveryType: &clusterv3.Cluster_Type{Type: clusterv3.Cluster_ORIGINAL_DST},
		LbPolicy:             clusterv3.Cluster_CLUSTER_PROVIDED,
		ConnectTimeout:       durationpb.New(10 * time.Second),
		Metadata:             &corev3.Metadata{FilterMetadata: metadata},
	}
}

// optionalOf returns the settings that longhaul 0.1 would refuse.
func optionalOf(r *config.Route) map[string]string {
	optional := map[string]string{}
	if r.Split != "" {
		optional["split"] = string(r.Split)
	}
	if r.Resume != "" {
		optional["resume"] = string(r.Resume)
	}
	if r.Congestion.Algorithm == config.AutoAlgorithm {
		optional[preferredKey] = config.AutoAlgorithm
	}
	return optional
}

func settingsOf(r *config.Route) map[string]*structpb.Value {
	if r.Bypass {
		return map[string]*structpb.Value{"bypass": structpb.NewBoolValue(true)}
	}
	// Leaving out what is unset lets a proxy that lacks a setting take every route that does not use it.
	settings := map[string]*structpb.Value{"algorithm": structpb.NewStringValue(r.Congestion.Algorithm)}
	if r.Congestion.Algorithm == config.AutoAlgorithm {
		settings["algorithm"] = structpb.NewStringValue(config.DefaultAlgorithm) // see optionalOf
	}
	if len(r.Congestion.Params) > 0 {
		params := map[string]*structpb.Value{}
		for name, value := range r.Congestion.Params {
			params[name] = structpb.NewNumberValue(value)
		}
		settings["params"] = structpb.NewStructValue(&structpb.Struct{Fields: params})
	}
	if r.Congestion.CWV != "" {
		settings["cwv"] = structpb.NewStringValue(string(r.Congestion.CWV))
	}
	if r.Congestion.SlowStart != "" {
		settings["slow_start"] = structpb.NewStringValue(string(r.Congestion.SlowStart))
	}
	if r.ECN {
		settings["ecn"] = structpb.NewBoolValue(true)
	}
	if r.MaxRate > 0 {
		settings["max_rate"] = structpb.NewStringValue(strconv.FormatFloat(float64(r.MaxRate)*8, 'f', -1, 64) + "bit")
	}
	return settings
}
