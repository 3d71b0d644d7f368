package policy

import (
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/config"
)

func TestExplain(t *testing.T) {
	table, err := config.Parse("p", []byte(`{version: 1, routes: [
		{name: wide, remote: 10.0.0.0/8, split: auto},
		{name: site, remote: [10.8.0.0/16, "fd00::/8"], local: 10.1.0.0/16},
		{name: rack, remote: 10.8.0.0/16, local: 10.1.2.0/24, cwv: off, ecn: on},
		{name: ssh, remote: 10.8.0.0/16, ports: 22, bypass: true},
		{name: eu, remote: 10.7.0.0/16, nodes: {region: eu}}]}`))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		to, from string
		inbound  bool
		want     []string
	}{
		{"10.8.0.1:80", "10.1.2.3", false, []string{
			`Route "rack" applies: algorithm stcp, cwv off, ecn, split always (implied).`, "remote 10.8.0.0/16, local 10.1.2.0/24",
			`Not "wide": its remote prefix 10.0.0.0/8 is shorter`, `Not "site": its local prefix 10.1.0.0/16 is shorter`, `Not "ssh": port 80`,
		}},
		{"10.1.2.3:22", "10.8.0.1:5", true, []string{`Route "ssh" applies: bypass`, `Not "rack": it lists no ports`}},
		{"10.8.0.1:80", "", false, []string{
			"From 10.1.0.0/16:\nRoute \"site\"", "From 10.1.2.0/24:\nRoute \"rack\"", "From elsewhere:\nRoute \"wide\"",
		}},
		{"10.9.0.1:80", "", false, []string{`Route "wide" applies: algorithm auto, split auto.`}},
		{"10.8.0.1:80", "10.1.0.1", false, []string{`Route "site" applies: algorithm auto.`}},
		{"192.0.2.1:80", "", false, []string{"No route applies", "No remote prefix covers 192.0.2.1"}},
		{"10.8.0.1", "", false, []string{"not an IP address and a port"}},
		{"10.8.0.1:80", "::1", false, []string{"different IP versions"}},
		{"10.8.0.1:80", "", true, []string{"needs --from"}},
	} {
		var got string
		if connection, err := ParseConnection(c.to, c.from, c.inbound); err != nil {
			got = err.Error()
		} else {
			got = Explain(table, connection)
		}
		for _, want := range c.want {
			if !strings.Contains(got, want) {
				t.Errorf("to %s from %s: want %q in\n%s", c.to, c.from, want, got)
			}
		}
	}
	summary := Summarize("p", table, nil)
	for _, want := range []string{"4 routes", `"site" never matches fd00::/8`, "select nodes by region"} {
		if !strings.Contains(summary, want) {
			t.Errorf("want %q in\n%s", want, summary)
		}
	}
}
