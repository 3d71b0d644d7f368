package config_test

import (
	"bytes"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
)

const sample = `# Zürich
version: 1
defaults:
  algorithm: hstcp
  params: {nvp: 60}
  cwv: off
routes:
  - name: backup
    remote: [10.8.0.0/16, "fd00:8::/48"]
    ports: [443, 50000-51000]
    local: [10.1.0.5/32]
    params: {high_decrease: 0.2}
    max_rate: 800Mbit
    ecn: true
  - name: logs
    remote: [10.9.0.0/16]
    algorithm: stcp
    slow_start: limited
  - name: ssh
    remote: [10.8.0.0/16]
    ports: [22]
    bypass: true
`

func parse(t testing.TB, text string) *config.Table {
	t.Helper()
	table, err := config.Parse("p.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestParse(t *testing.T) {
	want := []*config.Route{{
		Name: "backup", Remote: prefixes("10.8.0.0/16", "fd00:8::/48"), Local: prefixes("10.1.0.5/32"),
		Ports: []config.PortRange{{443, 443}, {50000, 51000}}, MaxRate: 1e8, ECN: true,
		Congestion: cc.Settings{Algorithm: "hstcp", Params: map[string]float64{"nvp": 60, "high_decrease": 0.2}, CWV: cc.CWVOff},
	}, {
		Name: "logs", Remote: prefixes("10.9.0.0/16"),
		Congestion: cc.Settings{Algorithm: "stcp", CWV: cc.CWVOff, SlowStart: cc.SlowStartLimited},
	}, {
		Name: "ssh", Remote: prefixes("10.8.0.0/16"), Ports: []config.PortRange{{22, 22}}, Bypass: true,
		Congestion: cc.Settings{Algorithm: "hstcp", Params: map[string]float64{"nvp": 60}, CWV: cc.CWVOff},
	}}
	got := parse(t, sample).Routes()
	if len(got) != len(want) {
		t.Fatalf("got %d routes", len(got))
	}
	for i := range want {
		if !reflect.DeepEqual(got[i], want[i]) {
			t.Errorf("got  %+v\nwant %+v", got[i], want[i])
		}
	}
}

func TestSpellingsMeanTheSame(t *testing.T) {
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(sample) }
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(sample)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	want := parse(t, sample).Version()
	for name, text := range map[string]string{
		"BOM":              "\ufeff" + sample,
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"code page":        encode(charmap.Windows1252),
		"CRLF":             swap("\n", "\r\n"),
		"no-break spaces":  swap("  ", "\u00a0\u00a0"),
		"document markers": "---\n" + sample + "---\n",
		"letter case":      swap("hstcp", "HSTCP", "true", "Yes", "limited", "Limited", "off", "OFF", "fd00", "FD00"),
		"Linux's names":    swap("hstcp", "highspeed", "stcp", "scalable"),
		"Helm's off":       swap("off", "false"),
		"single values":    swap("[22]", "22", "[10.1.0.5/32]", "10.1.0.5", "[443, 50000-51000]", "50000 - 51000, 443"),
		"mapped":           swap("10.9.0.0/16", `"::ffff:10.9.0.0/112"`),
		"rate":             swap("800Mbit", "0.8 Gbit/s"),
		"merge":            swap("    ports: [22]\n", "    <<: {ports: 22, bypass: false}\n"),
		"alias":            swap(`[10.8.0.0/16, `, `[&eu 10.8.0.0/16, `, "[10.8.0.0/16]", "*eu"),
		"JSON": "{\n\t" + `"$schema":"schema.json","version":1,"defaults":{"algorithm":"hstcp","params":{"nvp":6e1},"cwv":"off"},"routes":[
			{"name":"backup","remote":["10.8.0.0\/16","fd00:8::/48"],"ports":[443,"50000-51000"],"local":"10.1.0.5",
			 "params":{"high_decrease":0.2},"max_rate":"800 Mbps","ecn":true},
			{"name":"logs","remote":["10.9.0.0/16"],"algorithm":"stcp","slow_start":"limited"},
			{"name":"ssh","remote":["10.8.0.0/16"],"ports":[22.0],"bypass":true}]}`,
	} {
		if table, err := config.Parse(name, []byte(text)); text == sample || table.Version() != want {
			t.Errorf("%s: version %q, want %q: %v", name, table.Version(), want, err)
		}
	}
	for from, to := range map[string]string{
		"logs": "log", "10.9.": "10.7.", "[22]": "[23]", "0.5/": "0.6/", "0.2": "0.3", "800M": "801M",
		"ecn: true": "", "bypass: true": "", " stcp": " ctcp", "off": "draft-05", "limited": "standard",
	} {
		if parse(t, swap(from, to)).Version() == want {
			t.Errorf("changing %q to %q keeps the version", from, to)
		}
	}
}

func TestJSONSurrogatePairs(t *testing.T) {
	table := parse(t, `{"version": 1, "routes": {"remote": "::/0", "name": "\ud83d\ude80 \u00fc \\ud83d"}}`)
	if got := table.Routes()[0].Name; got != `🚀 ü \ud83d` {
		t.Errorf("the name is %q", got)
	}
}

func TestEveryErrorIsReportedWithItsLine(t *testing.T) {
	lines := [][2]string{
		{"version: 1"},
		{"default: {}", `unknown key "default" in the policy; did you mean "defaults"?`},
		{"routes:"},
		{"- name: a"},
		{"  remote: 10.8.1.2/16", "write 10.8.0.0/16 for the network or 10.8.1.2 for the host"},
		{"  algorithm: hstpc", `did you mean "hstcp"?`},
		{"  max_rate: 800M", "800Mbit for bits or 800MB/s for bytes"},
		{"  ports: 70000", "not a port from 1 to 65535"},
		{"  ports: 80", `key "ports" is repeated; it is also on line 8`},
		{"  ecn: maybe", "neither true nor false"},
		{"- name: b"},
		{"  remote: 10.9.0.0/16"},
		{"  algorithm: hstcp"},
		{"  params:"},
		{"    high_decrase: 0.2", `did you mean "high_decrease"?`},
		{"    nvp: NaN", "not a number from"},
		{"  cwv: on", `unknown value "on"`},
		{"- {name: c, remote: 10.9.0.0/16}", `route "c" ties with route "b"`},
		{"- {name: c, remote: 10.7.0.0/16}", "already used on line 18"},
		{"- {name: d}", `it has no "remote"`},
		{"- {remote: 10.9.0.0/16, port: 80}", `did you mean "ports"?`},
		{"- {remote: 10.9.0.0/16, ports: []}", "empty list"},
		{"- {remote: 10.9.0.0/16, ports: 9-8}", "backwards"},
		{"- {remote: 10.9.0.0/16, local: }", `"local" has no value`},
		{"- {remote: backup.example}", "not an IP address"},
		{"- {remote: 10.6.0.1:443}", "has a port"},
		{"- {remote: 10.6.0.0/16 10.4.0.0/16}", "put commas between"},
		{"- {remote: 10.6.0.0 255.255.0.0}", "netmask as a length"},
		{"- {remote: 10.6.0.0/33}", "from 0 to 32"},
		{"- {remote: “10.6.0.0/16”}", "typographic quotes"},
		{"- {remote: 10.5.0.0/16, name: Z\xfcrich}", "save the file as UTF-8"},
		{"- {remote: 10.4.0.0/16, max_rate: 800bit}", "at least 10 kbit/s"},
		{"- {remote: 10.3.0.0/16, algorithm: [stcp]}", "plain value"},
		{"- 10.2.0.0/16", `"key: value" pairs`},
	}
	var text string
	for _, l := range lines {
		text += l[0] + "\n"
	}
	table, err := config.Parse("p.yaml", []byte(text))
	if table != nil || err == nil {
		t.Fatal("the file was accepted")
	}
	got := strings.Split(err.Error(), "\n")
	for i, l := range lines {
		if l[1] == "" {
			continue
		}
		if len(got) == 0 || !strings.HasPrefix(got[0], fmt.Sprintf("p.yaml:%d: ", i+1)) || !strings.Contains(got[0], l[1]) {
			t.Fatalf("want %q on line %d, got %q", l[1], i+1, got)
		}
		got = got[1:]
	}
	if len(got) > 0 {
		t.Errorf("false errors: %q", got)
	}
}

func TestFilesThatAreNoPolicy(t *testing.T) {
	laughs := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		laughs += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 9))
	}
	for text, want := range map[string]string{
		"":                                       "p: the file is empty",
		"# nothing\n":                            "p: the file is empty",
		"routes: []":                             `p:1: "version: 1" is missing`,
		"version: 2\nrules: []":                  `p:1: version "2" is not supported`,
		"version: 1\nroutes:":                    "no routes",
		"version: 1\nroutes:\n\t- remote: ::/0":  "p:3: not valid YAML or JSON",
		"version: 1\nroutes:\n- remote: [::/0":   "not valid YAML or JSON",
		"version: 1\nroutes: []\n---\nroutes: 1": "p:3: a second YAML document",
		"\x7fELF\x02\x01\x01\x00":                "not valid YAML or JSON",
		laughs:                                   "aliases expanded",
		"routes: &r [*r]":                        "aliases expanded",
		strings.Repeat("#", 16<<20+1):            "limit of 16 MiB",
		"[" + strings.Repeat("1,", 3e6):          "limit of 2000000 values",
		strings.Repeat("[", 1e6):                 "not valid YAML or JSON",
		"a: &a " + strings.Repeat("x", 1<<20) + "\nb: [" + strings.Repeat("*a,", 20) + "]": "aliases expanded",
	} {
		if _, err := config.Parse("p", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %.200v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(`{version: 1, routes: [&r {remote: "::/0", nodes: {a: b}}, {<<: *r, ports: 1-2}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if table, err := config.Parse("p", data); (table == nil) == (err == nil) {
			t.Errorf("got table %v and error %v", table, err)
		}
	})
}

// BenchmarkParse loads 100,000 prefixes, spread over few routes and over many.
func BenchmarkParse(b *testing.B) {
	for _, perRoute := range []int{1000, 1} {
		text := bytes.NewBufferString("version: 1\nroutes:\n")
		for i := range 100_000 {
			if i%perRoute == 0 {
				fmt.Fprintf(text, "- name: r%d\n  remote:\n", i)
			}
			fmt.Fprintf(text, "  - %d.%d.%d.0/24\n", 10+i>>16, byte(i>>8), byte(i))
		}
		b.Run(fmt.Sprintf("routes=%d", 100_000/perRoute), func(b *testing.B) {
			for b.Loop() {
				parse(b, text.String())
			}
		})
	}
}
