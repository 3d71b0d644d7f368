package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/config"
)

func TestAlgorithmOfARouteThatNamesNone(t *testing.T) {
	for _, c := range []struct{ defaults, route, want string }{
		{"", "", "auto"},
		{"", "max_rate: 1Gbit", "auto"},
		{"", "params: {a: 0.02}", "stcp"},
		{"", "cwv: off", "stcp"},
		{"slow_start: limited", "", "stcp"},
		{"params: {a: 0.02}", "", "stcp"},
		{"params: {a: 0.02}", "algorithm: auto", "auto"},
		{"algorithm: auto", "cwv: off", "auto"},
		{"algorithm: hstcp", "params: {low_window: 40}", "hstcp"},
	} {
		table, err := config.Parse("p", []byte(splitPolicy(c.defaults, c.route)))
		if err != nil {
			t.Errorf("%+v: %v", c, err)
		} else if got := table.Routes()[0].Congestion.Algorithm; got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAutoRefusesParams(t *testing.T) {
	_, err := config.Parse("p", []byte(splitPolicy("algorithm: auto", "params: {a: 0.02}")))
	if !strings.Contains(fmt.Sprint(err), "auto has no parameters") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyAutoResumesUnasked(t *testing.T) {
	versions := map[string]bool{}
	for route, want := range map[string]bool{"": true, "resume: false": false, "algorithm: bbr": false, "algorithm: bbr, resume: true": true} {
		table, err := config.Parse("p", []byte(splitPolicy("", route)))
		if err != nil {
			t.Fatal(err)
		}
		if r := table.Routes()[0]; r.Resume.With(r.Congestion.Algorithm) != want || versions[table.Version()] {
			t.Errorf("%q gave %+v, version %s", route, r, table.Version())
		}
		versions[table.Version()] = true
	}
	if _, err := config.Parse("p", []byte(splitPolicy("", "resume: sometimes"))); !strings.Contains(fmt.Sprint(err), "resume") {
		t.Errorf("a wrong value gave %v", err)
	}
}
