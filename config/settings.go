package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/suggest"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

var (
	// settingKeys may stand in a route and in the defaults.
	settingKeys = []string{"algorithm", "params", "cwv", "slow_start", "ecn", "max_rate"}
	cwvs        = []cc.CWV{cc.CWVRFC7661, cc.CWVDraft05, cc.CWVOff}
	slowStarts  = []cc.SlowStart{cc.SlowStartTapered, cc.SlowStartHyStart, cc.SlowStartLimited, cc.SlowStartStandard}
)

func builtInDefaults() Route { return Route{}.normalized() }

// ParseSettings reads the part of a route that says how to carry connections:
// a YAML or JSON object with the keys of "defaults", and "bypass". The route
// that it returns has no name and selects nothing.
func ParseSettings(data []byte) (Route, error) {
	var d document
	var r Route
	if root := d.root(data); root != nil {
		r = d.settings(d.fields("the settings", root, slices.Concat(settingKeys, []string{"bypass"})), builtInDefaults())
	}
	return r, d.err(func(p problem) error { return errors.New(p.text) })
}

// settings lays fields over r. What is faulty is noted and left out, so the
// result is always valid.
func (d *document) settings(fields []field, r Route) Route {
	algorithmKnown := true
	for _, f := range fields {
		switch f.name() {
		case "algorithm":
			var name string
			// Parameters belong to one algorithm, so another inherits none.
			if name, algorithmKnown = scalar(d, f, parseAlgorithm); algorithmKnown && name != r.Congestion.Algorithm {
				r.Congestion.Algorithm, r.Congestion.Params = name, nil
			}
		case "cwv":
			r.Congestion.CWV, _ = scalar(d, f, parseCWV)
		case "slow_start":
			r.Congestion.SlowStart, _ = scalar(d, f, parseSlowStart)
		case "ecn":
			r.ECN, _ = scalar(d, f, units.ParseBool)
		case "bypass":
			r.Bypass, _ = scalar(d, f, units.ParseBool)
		case "max_rate":
			r.MaxRate, _ = scalar(d, f, parseMaxRate)
		}
	}
	if f, ok := find(fields, "params"); ok && algorithmKnown {
		r.Congestion = d.params(f, r.Congestion)
	}
	return r
}

func (d *document) params(params field, base cc.Settings) cc.Settings {
	algorithm, _ := cc.Lookup(base.Algorithm)
	names := []string{}
	for _, p := range algorithm.Params {
		names = append(names, p.Name)
	}
	if len(names) == 0 && len(params.value.Content) > 0 {
		d.failf(params.key, "%s has no parameters", algorithm.Name)
		return base
	}
	s, before := base, len(d.problems)
	s.Params = map[string]float64{}
	maps.Copy(s.Params, base.Params)
	for _, f := range d.fields("the params of "+algorithm.Name, params.value, names) {
		p := algorithm.Params[slices.Index(names, f.name())]
		s.Params[p.Name], _ = scalar(d, f, func(text string) (float64, error) {
			if v, err := strconv.ParseFloat(text, 64); err == nil && v >= p.Min && v <= p.Max {
				return v, nil
			}
			return 0, fmt.Errorf("%q is not a number from %g to %g", text, p.Min, p.Max)
		})
	}
	if len(d.problems) > before {
		return base
	}
	if err := s.Validate(); err != nil {
		d.failf(params.key, "params: %v", err)
		return base
	}
	return s
}

func algorithmNames() (names []string) {
	for _, a := range cc.Algorithms() {
		names = append(append(names, a.Name), a.Aliases...)
	}
	return names
}

func parseAlgorithm(s string) (string, error) {
	if algorithm, ok := cc.Lookup(s); ok {
		return algorithm.Name, nil
	}
	return suggest.Choice(s, algorithmNames()...)
}

func parseCWV(s string) (cc.CWV, error) {
	// YAML 1.1 tools, Helm among them, turn a bare "off" into false.
	if strings.EqualFold(s, "false") {
		return cc.CWVOff, nil
	}
	return suggest.Choice(s, cwvs...)
}

func parseSlowStart(s string) (cc.SlowStart, error) { return suggest.Choice(s, slowStarts...) }

func parseMaxRate(s string) (cc.Rate, error) {
	rate, err := units.ParseRate(s)
	if err != nil {
		return 0, err
	}
	return rate, checkMaxRate(rate)
}
