package control

import (
	"fmt"
	"strings"
	"testing"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/longhaul-proxy/longhaul/config"
)

func TestSplitSurvivesXDS(t *testing.T) {
	inEachForm(t, func(t *testing.T, d dialect) {
		for setting, want := range map[string]config.Split{"": "", "split: auto": config.SplitAuto, "split: always": config.SplitAlways} {
			if got := overXDS(t, parse(t, "{remote: 10.8.0.0/16, "+setting+"}"), d).Routes()[0].Split; got != want {
				t.Errorf("%q arrived as %q", setting, got)
			}
		}
	})
}

func TestSplitFromOtherControlPlanes(t *testing.T) {
	read := func(metadata string) (*config.Route, error) {
		var c clusterv3.Cluster
		if err := protojson.Unmarshal([]byte(`{"name": "c", "metadata": {"filter_metadata": {`+metadata+`}}}`), &c); err != nil {
			t.Fatal(err)
		}
		return routeOf(&c)
	}
	for _, metadata := range []string{
		`"longhaul": {"split": "always"}`,
		`"longhaul": {}, "longhaul.optional": {"split": "always", "of_a_later_version": 1}`,
		`"longhaul": {"split": "always"}, "longhaul.optional": {"split": "auto"}`,
	} {
		if r, err := read(metadata); err != nil || r.Split != config.SplitAlways {
			t.Errorf("%s gave %+v and %v", metadata, r, err)
		}
	}
	for metadata, want := range map[string]string{
		`"longhaul": {}, "longhaul.optional": {"split": "never"}`:           `unknown value "never"`,
		`"longhaul": {"ecn": true}, "longhaul.optional": {"split": "auto"}`: `contradicts "ecn"`,
	} {
		if _, err := read(metadata); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gave %v, want %s", metadata, err, want)
		}
	}
}

// The released proxy refuses an unknown key or algorithm among its settings, and reads no other entry.
func TestNewSettingsAreSentWhereTheReleasedProxyDoesNotLook(t *testing.T) {
	for defaults, optional := range map[string]int{"split: always": 2, "": 1, "algorithm: auto": 1, "resume: on": 2} {
		t.Run(defaults, func(t *testing.T) {
			t.Parallel()
			expectRecordedClusters(t, releasedWith(t, defaults), optional)
		})
	}
}

// expectRecordedClusters wants so many to have optional settings, and no other change.
func expectRecordedClusters(t *testing.T, table *config.Table, optional int) {
	recorded := map[string]*clusterv3.Cluster{}
	for _, resource := range releasedResponses(t)[0].GetResources() {
		c := &clusterv3.Cluster{}
		if err := unpack(resource, c); err != nil {
			t.Fatal(err)
		}
		recorded[c.GetName()] = c
	}
	_, address := startServer(t, table)
	sent, extended := subscribe(t, address, releasedNode(releasedLabels)).accept(t).GetResources(), 0
	for _, resource := range sent {
		c := &clusterv3.Cluster{}
		if err := unpack(resource, c); err != nil {
			t.Fatal(err)
		}
		if c.GetMetadata().GetFilterMetadata()[optionalKey] != nil {
			extended++
		}
		if delete(c.GetMetadata().GetFilterMetadata(), optionalKey); !proto.Equal(c, recorded[c.GetName()]) {
			t.Errorf("got  %v\nwant %v", c, recorded[c.GetName()])
		}
	}
	if len(sent) != len(recorded) || extended != optional {
		t.Errorf("got %d Clusters, %d with optional settings; want %d and %d", len(sent), extended, len(recorded), optional)
	}
}
