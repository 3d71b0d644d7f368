package control

import (
	"bytes"
	"slices"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
)

// resources is the latest good response of each type, and what it says. It is
// a value: with returns a changed copy.
type resources struct {
	clusterResponse, listenerResponse *discoveryv3.DiscoveryResponse
	known                             knownClusters
	matcher
}

func (r resources) with(response *discoveryv3.DiscoveryResponse) (resources, error) {
	var err error
	switch response.GetTypeUrl() {
	case clusterType:
		r.clusterResponse = response
		r.clusters, r.known, err = readClusters(response.GetResources(), r.known)
	case listenerType:
		if !sameResources(response, r.listenerResponse) {
			r.listeners, err = readListeners(response.GetResources())
		}
		r.listenerResponse = response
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
		return (a == nil) == (b == nil) && a.GetVersionInfo() == b.GetVersionInfo() && sameResources(a, b)
	}
	return same(r.clusterResponse, other.clusterResponse) && same(r.listenerResponse, other.listenerResponse)
}

func sameResources(a, b *discoveryv3.DiscoveryResponse) bool {
	return slices.EqualFunc(a.GetResources(), b.GetResources(), func(x, y *anypb.Any) bool { return bytes.Equal(x.GetValue(), y.GetValue()) })
}

// unpack also takes a resource that the server has wrapped to give it a name.
func unpack(resource *anypb.Any, into proto.Message) error {
	if wrapper := new(discoveryv3.Resource); resource.MessageIs(wrapper) {
		if err := resource.UnmarshalTo(wrapper); err != nil {
			return err
		}
		resource = wrapper.GetResource()
	}
	return anypb.UnmarshalTo(resource, into, proto.UnmarshalOptions{DiscardUnknown: true})
}
