package control

import (
	"fmt"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	listenerv3 "github.com/envoyproxy/go-control-plane/envoy/config/listener/v3"
	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
)

// resources is the latest good response of each type, and what it says. It is
// a value: with returns a changed copy.
type resources struct {
	clusterResponse, listenerResponse *discoveryv3.DiscoveryResponse
	matcher
}

func (r resources) with(response *discoveryv3.DiscoveryResponse) (resources, error) {
	var err error
	switch response.GetTypeUrl() {
	case clusterType:
		r.clusterResponse = response
		r.clusters, err = unpack[clusterv3.Cluster](response, readClusters)
	case listenerType:
		r.listenerResponse = response
		r.listeners, err = unpack[listenerv3.Listener](response, readListeners)
	}
	return r, err
}

func (r resources) response(kind string) *discoveryv3.DiscoveryResponse {
	if kind == clusterType {
		return r.clusterResponse
	}
	return r.listenerResponse
}

// inStep reports whether both types have the same version.
func (r resources) inStep() bool {
	return r.listenerResponse != nil && r.listenerResponse.GetVersionInfo() == r.clusterResponse.GetVersionInfo()
}

func (r resources) policy() *config.Table {
	version := r.listenerResponse.GetVersionInfo()
	if r.clusterResponse != nil && !r.inStep() {
		version += "+" + r.clusterResponse.GetVersionInfo()
	}
	return r.table(version)
}

func (r resources) equal(other resources) bool {
	same := func(a, b *discoveryv3.DiscoveryResponse) bool {
		return (a == nil) == (b == nil) && proto.Equal(
			&discoveryv3.DiscoveryResponse{VersionInfo: a.GetVersionInfo(), Resources: a.GetResources()},
			&discoveryv3.DiscoveryResponse{VersionInfo: b.GetVersionInfo(), Resources: b.GetResources()})
	}
	return same(r.clusterResponse, other.clusterResponse) && same(r.listenerResponse, other.listenerResponse)
}

// unpack decodes a response's resources as messages of type M, and reads them.
func unpack[M any, P interface {
	*M
	proto.Message
}, R any](response *discoveryv3.DiscoveryResponse, read func([]P) (R, error)) (result R, err error) {
	messages := make([]P, len(response.GetResources()))
	for i, resource := range response.GetResources() {
		// A server may wrap a resource to give it a name or a time to live.
		if wrapper := new(discoveryv3.Resource); resource.UnmarshalTo(wrapper) == nil {
			resource = wrapper.GetResource()
		}
		messages[i] = new(M)
		if err := anypb.UnmarshalTo(resource, messages[i], proto.UnmarshalOptions{DiscardUnknown: true}); err != nil {
			return result, fmt.Errorf("resource %d: %w", i, err)
		}
	}
	return read(messages)
}
