package main

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"image/png"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
)

// simulate runs a small path, which args may change.
func simulate(args ...string) (string, error) {
	return runSim(append([]string{"--rate", "10Mbit", "--duration", "10s"}, args...)...)
}

func runSim(args ...string) (string, error) {
	var out strings.Builder
	root := newRootCommand()
	root.SetOut(&out)
	root.SetErr(io.Discard)
	root.SetArgs(append([]string{"sim"}, args...))
	err := root.Execute()
	return out.String(), err
}

func TestSimFlagsAndFileDescribeTheSameRun(t *testing.T) {
	file := filepath.Join(t.TempDir(), "scenario.yaml")
	err := os.WriteFile(file, []byte(`
version: 1
duration: 1h
links: [{name: path, rate: 10Mbit, queue: 30, loss: 0.001}]
flows:
  - {name: stcp 20ms, algorithm: stcp, params: {a: 0.05}, rtt: 20ms, count: 2}
  - {name: reno 60ms, algorithm: reno, rtt: 60ms, start: 2s, count: 2}
`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	fromFile, err := runSim("--scenario", file, "--duration", "10s", "--format", "json")
	if err != nil {
		t.Fatal(err)
	}
	fromFlags, err := simulate("--queue", "30", "--loss", "0.001", "--algorithm", "stcp,reno", "--param", "a=0.05",
		"--rtt", "20ms,60ms", "--start", "0s,2s", "--flows", "2", "--format", "json")
	if err != nil || fromFlags != fromFile {
		t.Fatalf("%v\nflags: %s\nfile: %s", err, fromFlags, fromFile)
	}
	var result struct {
		Version int
		Flows   []struct {
			Goodput float64 `json:"goodput_bps"`
		}
	}
	if err := json.Unmarshal([]byte(fromFile), &result); err != nil || result.Version != 1 || len(result.Flows) != 2 {
		t.Fatalf("%v in %s", err, fromFile)
	}
	if total := result.Flows[0].Goodput + result.Flows[1].Goodput; total < 9e6 || total > 11e6 {
		t.Errorf("%v bit/s through 10 Mbit/s", total)
	}
	if _, err := runSim("--scenario", file, "--loss", "0.1"); err == nil || !strings.Contains(err.Error(), "--loss") {
		t.Errorf("a flag that the file overrules: %v", err)
	}
}

func TestSimFormats(t *testing.T) {
	for _, c := range []struct {
		args []string
		rows int
		says string
	}{
		{[]string{"--algorithm", "reno,ctcp"}, 0, "Jain's index"},
		{[]string{"--algorithm", "reno", "--size", "100kB", "--pause", "1s"}, 0, "transfers finished"},
		{[]string{"--algorithm", "reno,ctcp", "--format", "csv"}, 3, "goodput_bps"},
		{[]string{"--algorithm", "reno,ctcp", "--format", "series"}, 1001, "window_bytes"},
		{nil, 0, "routes:"},
		{[]string{"--format", "json"}, 0, `"choice"`},
		{[]string{"--format", "csv"}, 1 + len(cc.Algorithms()), "true"},
	} {
		out, err := simulate(c.args...)
		if err != nil || !strings.Contains(out, c.says) {
			t.Errorf("%v: %v\n%s", c.args, err, out)
		}
		if rows, err := csv.NewReader(strings.NewReader(out)).ReadAll(); c.rows > 0 && (err != nil || len(rows) != c.rows) {
			t.Errorf("%v: %d rows, %v", c.args, len(rows), err)
		}
	}
}

func TestSimPlots(t *testing.T) {
	for name, decode := range map[string]func([]byte) error{
		"plot.png": func(b []byte) error { _, err := png.Decode(bytes.NewReader(b)); return err },
		"plot.SVG": func(b []byte) error { return xml.Unmarshal(b, new(struct{})) },
	} {
		path := filepath.Join(t.TempDir(), name)
		if _, err := simulate("--algorithm", "hstcp", "--plot", path); err != nil {
			t.Fatal(err)
		}
		if image, err := os.ReadFile(path); err != nil || decode(image) != nil {
			t.Errorf("%s: %v, %v", name, err, decode(image))
		}
	}
}

func TestSimNamesTheFault(t *testing.T) {
	for args, says := range map[string]string{
		"--algorithm vegas":                      "choose from",
		"--algorithm reno --param a=0.1":         `no parameter "a"`,
		"--algorithm stcp --param a=much":        "must be a number",
		"--param a=0.1":                          "needs --algorithm",
		"--rtt 10ms,20ms":                        "one flow",
		"--algorithm reno,stcp --rtt 1s,2s,3s":   "one value",
		"--algorithm reno --pause 1s":            "need a size",
		"--flows 0":                              "at least 1",
		"--queue 0":                              "queue",
		"--loss 1":                               "nothing",
		"--format xml":                           "csv",
		"--plot out.gif":                         ".svg or .png",
		"--plot /no/such/directory/longhaul.svg": "no such file",
	} {
		if _, err := simulate(strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: want an error that says %q, got %v", args, says, err)
		}
	}
	if _, err := runSim("reproduce", "table-99"); err == nil || !strings.Contains(err.Error(), "hstcp-tables") {
		t.Errorf("an unknown experiment: %v", err)
	}
}
