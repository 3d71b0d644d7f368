package control

import (
	"testing"

	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/longhaul-proxy/longhaul/config"
)

func TestAutoSurvivesXDS(t *testing.T) {
	inEachForm(t, func(t *testing.T, d dialect) {
		for setting, want := range map[string]string{"": "auto", "algorithm: auto": "auto", "algorithm: stcp": "stcp", "params: {a: 0.02}": "stcp"} {
			if got := overXDS(t, parse(t, "{remote: 10.8.0.0/16, "+setting+"}"), d).Routes()[0].Congestion.Algorithm; got != want {
				t.Errorf("%q arrived as %q", setting, got)
			}
		}
	})
}

func TestPreferredAlgorithmIsUsedOnlyIfKnown(t *testing.T) {
	for preferred, want := range map[string]string{"auto": "auto", "of-a-later-version": "hstcp"} {
		var c clusterv3.Cluster
		text := `{"name": "c", "metadata": {"filter_metadata": {"longhaul": {"algorithm": "hstcp", "params": {"low_window": 40}},
			"longhaul.optional": {"preferred_algorithm": "` + preferred + `"}}}}`
		if err := protojson.Unmarshal([]byte(text), &c); err != nil {
			t.Fatal(err)
		}
		if r, err := routeOf(&c); err != nil || r.Congestion.Algorithm != want {
			t.Errorf("%s gave %+v and %v", preferred, r, err)
		}
	}
}

func TestResumeSurvivesXDS(t *testing.T) {
	inEachForm(t, func(t *testing.T, d dialect) {
		for setting, want := range map[string]config.Resume{"": "", "resume: true": config.ResumeOn, "resume: off": config.ResumeOff} {
			if got := overXDS(t, parse(t, "{remote: 10.8.0.0/16, "+setting+"}"), d).Routes()[0].Resume; got != want {
				t.Errorf("%q arrived as %q", setting, got)
			}
		}
	})
}
