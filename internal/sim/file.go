package sim

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/document"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// formatVersion is that of scenario files.
const formatVersion = "1"

// LoadScenario reads a scenario file as ParseScenario does.
func LoadScenario(path string) (Scenario, error) {
	file, err := os.Open(path)
	if err != nil {
		return Scenario{}, err
	}
	defer func() { _ = file.Close() }()
	data, err := document.ReadAll(file)
	if err != nil {
		return Scenario{}, err
	}
	return ParseScenario(path, data)
}

// ParseScenario reads and validates a scenario. Its errors start with name.
func ParseScenario(name string, data []byte) (Scenario, error) {
	r := fileReader{&document.Reader{Kind: "scenario", Least: `a scenario has "version: 1", a duration, links and flows`}}
	var s Scenario
	if root := r.Root(data); root != nil {
		s = r.scenario(root)
	}
	if r.Failures() == 0 {
		if err := s.Validate(); err != nil {
			r.Failf(nil, "%v", err)
		}
	}
	return s, r.Err(name)
}

// fileReader knows the keys of a scenario.
type fileReader struct{ *document.Reader }

// keys says what to do with each key of a mapping.
type keys map[string]func(document.Field)

func (k keys) names() []string { return slices.Sorted(maps.Keys(k)) }

// into returns the action that parses a key's value into target.
func into[T any](r fileReader, target *T, parse func(string) (T, error)) func(document.Field) {
	return func(f document.Field) { *target, _ = document.Scalar(r.Reader, f, parse) }
}

// read acts on each field. One without a value keeps its default.
func (k keys) read(fields []document.Field) {
	for _, f := range fields {
		if !document.IsBlank(f.Value) {
			k[f.Name()](f)
		}
	}
}

// readList reads a list of mappings, each into a copy of initial.
func readList[T any](r fileReader, f document.Field, what string, initial T, keysOf func(*T) keys) (list []T) {
	var entry T
	k := keysOf(&entry)
	names := k.names()
	for _, n := range r.Entries(f, names) {
		if !document.IsNull(n) {
			entry = initial
			k.read(r.Fields(what, n, names))
			list = append(list, entry)
		}
	}
	return list
}

func (r fileReader) scenario(root *document.Node) Scenario {
	const unsetQueue = -1
	s := Scenario{Seed: 1}
	k := keys{
		"version":  func(document.Field) {},
		"duration": into(r, &s.Duration, units.ParseDuration),
		"warmup":   into(r, &s.Warmup, units.ParseDuration),
		"seed":     into(r, &s.Seed, units.ParseWhole),
		"links": func(f document.Field) {
			s.Links = readList(r, f, "a link", Link{Config: link.Config{Queue: unsetQueue}}, r.linkKeys)
		},
		"flows": func(f document.Field) { s.Flows = readList(r, f, "a flow", Flow{Count: 1}, r.flowKeys) },
	}
	fields := r.Fields("the scenario", root, k.names())
	if !document.IsMapping(root) || !r.CheckVersion(root, fields, formatVersion) {
		return s
	}
	k.read(fields)

	var longest time.Duration
	for _, f := range s.Flows {
		longest = max(longest, f.RTT)
	}
	links := map[string]bool{}
	for i := range s.Links {
		l := &s.Links[i]
		l.Name = cmp.Or(l.Name, fmt.Sprint("link", i+1))
		links[l.Name] = true
		if l.Queue == unsetQueue {
			l.Queue = DefaultQueue(l.Rate, longest)
		}
	}
	for i := range s.Flows {
		s.Flows[i].Via = splitVia(s.Flows[i].Via, links)
	}
	return s
}

// splitVia takes "office, wan" for two links, unless one link has that name.
func splitVia(typed []string, links map[string]bool) (via []string) {
	for _, name := range typed {
		if links[name] {
			via = append(via, name)
			continue
		}
		for part := range strings.SplitSeq(name, ",") {
			via = append(via, strings.TrimSpace(part))
		}
	}
	return via
}

func (r fileReader) linkKeys(l *Link) keys {
	return keys{
		"name":       func(f document.Field) { l.Name = r.name(f) },
		"rate":       into(r, &l.Rate, units.ParseRate),
		"queue":      into(r, &l.Queue, parseInt),
		"mark_above": into(r, &l.MarkAbove, units.ParseDuration),
		"loss":       into(r, &l.Loss, units.ParseProbability),
		"loss_every": into(r, &l.LossEvery, parseInt),
		"reorder":    into(r, &l.Reorder, units.ParseProbability),
	}
}

func (r fileReader) flowKeys(flow *Flow) keys {
	return keys{
		"name":       func(f document.Field) { flow.Name = r.name(f) },
		"count":      into(r, &flow.Count, parseCount),
		"algorithm":  into(r, &flow.Algorithm, units.KnownAlgorithm),
		"params":     func(f document.Field) { flow.Params = r.params(f) },
		"cwv":        into(r, &flow.CWV, units.ParseCWV),
		"slow_start": into(r, &flow.SlowStart, units.ParseSlowStart),
		"ecn":        into(r, &flow.ECN, units.ParseBool),
		"max_rate":   into(r, &flow.MaxRate, units.ParseRate),
		"resume":     into(r, &flow.Resume, parseResume),
		"hosts":      func(f document.Field) { flow.Hosts = r.name(f) },
		"unpaced":    into(r, &flow.Unpaced, units.ParseBool),

		"via": func(f document.Field) {
			for _, member := range document.Members(f) {
				flow.Via = append(flow.Via, r.name(member))
			}
		},
		"rtt":            into(r, &flow.RTT, units.ParseDuration),
		"jitter":         into(r, &flow.Jitter, units.ParseDuration),
		"ack_every":      into(r, &flow.AckEvery, parseInt),
		"receive_window": into(r, &flow.ReceiveWindow, units.ParseSize),

		"start":     into(r, &flow.Start, units.ParseDuration),
		"transfers": func(f document.Field) { flow.Transfers = readList(r, f, "a transfer", Transfer{}, r.transferKeys) },
		"repeat":    into(r, &flow.Repeat, units.ParseBool),
		"reconnect": into(r, &flow.Reconnect, units.ParseBool),
		"web":       into(r, &flow.Web, units.ParseBool),
	}
}

func (r fileReader) transferKeys(t *Transfer) keys {
	return keys{"pause": into(r, &t.Pause, units.ParseDuration), "size": into(r, &t.Size, units.ParseSize)}
}

// name makes a name safe here, once, for every table, plot and message that shows it.
func (r fileReader) name(f document.Field) string {
	name, _ := r.Prose(f)
	return units.Printable(name)
}

// params leaves their names and ranges to Validate.
func (r fileReader) params(f document.Field) map[string]float64 {
	params := map[string]float64{}
	for _, p := range r.Fields("params", f.Value, nil) {
		params[p.Name()], _ = document.Scalar(r.Reader, p, units.ParseNumber)
	}
	return params
}

func parseInt(s string) (int, error) {
	n, err := units.ParseWhole(s)
	if n > math.MaxInt {
		return 0, fmt.Errorf("%q is too large", s)
	}
	return int(n), err
}

func parseCount(s string) (int, error) {
	n, err := parseInt(s)
	if err == nil && n == 0 {
		return 0, errors.New("it must be at least 1")
	}
	return n, err
}

func parseResume(s string) (config.Resume, error) {
	on, err := units.ParseBool(s)
	return map[bool]config.Resume{true: config.ResumeOn, false: config.ResumeOff}[on], err
}
