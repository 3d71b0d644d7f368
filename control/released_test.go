package control

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/longhaul-proxy/longhaul/config"
)

// These tests hold both ends to a recording of the first release.
const releasedDir = "testdata/0.1"

var (
	releasedLabels = map[string]string{"region": "eu"}
	releasedRoutes = map[string]string{
		"10.1.0.1:1 > 10.8.0.1:443": "eu-backup", "[fd00::1]:1 > [fd00:8::1]:50001": "eu-backup", "10.1.0.1:1 > 10.8.0.1:50003": "eu",
		"10.2.0.1:1 > 10.8.0.1:80": "", "10.1.0.1:22 < 10.8.0.1:1": "ssh",
	}
)

// releasedPolicy spells out the algorithm that the release gave to routes without one.
func releasedPolicy(t *testing.T) *config.Table { return releasedWith(t, "algorithm: stcp") }

// releasedWith returns the recorded policy with the given defaults.
func releasedWith(t *testing.T, defaults string) *config.Table {
	text, err := os.ReadFile(filepath.Join(releasedDir, "policy.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	table, err := config.Parse("p", fmt.Appendf(text, "defaults: {%s}\n", defaults))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func readSaved(t *testing.T, dir string) (saved savedPolicy) {
	data, err := os.ReadFile(filepath.Join(dir, savedName))
	if err == nil {
		err = json.Unmarshal(data, &saved)
	}
	if err != nil {
		t.Fatal(err)
	}
	return saved
}

// releasedResponses returns what the released server sent, Clusters first.
func releasedResponses(t *testing.T) (responses []*discoveryv3.DiscoveryResponse) {
	for _, encoded := range readSaved(t, releasedDir).Responses {
		response := &discoveryv3.DiscoveryResponse{}
		if err := proto.Unmarshal(encoded, response); err != nil {
			t.Fatal(err)
		}
		responses = append(responses, response)
	}
	if len(responses) != len(resourceTypes) {
		t.Fatalf("the recording has %d responses", len(responses))
	}
	return responses
}

func TestReleasedProxyIsSentWhatItsOwnServerSent(t *testing.T) {
	t.Parallel()
	_, address := startServer(t, releasedPolicy(t))
	client := subscribe(t, address, releasedNode(releasedLabels))
	for _, want := range releasedResponses(t) {
		got := client.accept(t)
		for _, r := range []*discoveryv3.DiscoveryResponse{got, want} {
			slices.SortFunc(r.GetResources(), func(a, b *anypb.Any) int { return bytes.Compare(a.GetValue(), b.GetValue()) })
		}
		if !proto.Equal(got, want) {
			t.Errorf("got  %v\nwant %v", got, want)
		}
	}
}

func TestClientFollowsTheReleasedServer(t *testing.T) {
	t.Parallel()
	server := startScripted(t)
	dir := t.TempDir()
	client := follow(t, ClientOptions{Server: server.address, Labels: releasedLabels, StateDir: dir})
	for _, response := range releasedResponses(t) {
		server.responses <- response
	}
	table := client.next(t)
	expectRoutes(t, table, releasedRoutes)
	if want := releasedPolicy(t).ForNode(releasedLabels).Version(); table.Version() != want {
		t.Errorf("the version is %s, want %s", table.Version(), want)
	}
	for _, r := range table.Routes() {
		if r.Split != "" {
			t.Errorf("route %s has split %q, which would override --split", r.Name, r.Split)
		}
	}
	// After a rollback the released proxy can read what was saved.
	if client.stop(); readSaved(t, dir).Format != readSaved(t, releasedDir).Format {
		t.Errorf("it was saved in format %d", readSaved(t, dir).Format)
	}
}

func TestPolicySavedByTheReleaseOpens(t *testing.T) {
	options := ClientOptions{Server: "127.0.0.1:18000", NodeID: "node", Labels: releasedLabels, StateDir: releasedDir}
	client, err := NewClient(options)
	if err != nil {
		t.Fatal(err)
	}
	table, err := client.Saved()
	if err != nil {
		t.Fatal(err)
	}
	expectRoutes(t, table, releasedRoutes)

	options.NodeCluster = "other"
	if client, err = NewClient(options); err == nil {
		_, err = client.Saved()
	}
	if !strings.Contains(fmt.Sprint(err), "another node cluster") {
		t.Errorf("for another node cluster: %v", err)
	}
}

// The released proxy would take the compact form for a policy without routes.
func TestCompactFormIsSavedInAFormatOfItsOwn(t *testing.T) {
	t.Parallel()
	_, address := startServer(t, releasedPolicy(t))
	dir := t.TempDir()
	client := follow(t, ClientOptions{Server: address, Labels: releasedLabels, StateDir: dir})
	expectRoutes(t, client.next(t), releasedRoutes)
	if client.stop(); readSaved(t, dir).Format == readSaved(t, releasedDir).Format {
		t.Error("it was saved in the released format")
	}
}
