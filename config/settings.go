package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/document"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// settingKeys may stand in a route and in the defaults.
var settingKeys = []string{"algorithm", "params", "cwv", "slow_start", "split", "resume", "ecn", "max_rate"}

// ParseSettings reads the part of a route that says how to carry connections:
// a YAML or JSON object with the keys of "defaults", and "bypass". The route
// that it returns has no name and selects nothing.
func ParseSettings(data []byte) (Route, error) {
	d := newReader()
	var r Route
	if root := d.Root(data); root != nil {
		r = d.settings(d.Fields("the settings", root, slices.Concat(settingKeys, []string{"bypass"})), Route{}).normalized()
	}
	return r, d.Err("")
}

// settings lays fields over r. What is faulty is noted and left out, so the
// result is valid once it is normalized.
func (d reader) settings(fields []document.Field, r Route) Route {
	algorithmKnown := true
	for _, f := range fields {
		switch f.Name() {
		case "algorithm":
			var name string
			// Parameters belong to one algorithm, so another inherits none.
			if name, algorithmKnown = document.Scalar(d.Reader, f, parseAlgorithm); algorithmKnown && name != r.Congestion.Algorithm {
				r.Congestion.Algorithm, r.Congestion.Params = name, nil
			}
		case "cwv":
			r.Congestion.CWV, _ = document.Scalar(d.Reader, f, units.ParseCWV)
		case "slow_start":
			r.Congestion.SlowStart, _ = document.Scalar(d.Reader, f, units.ParseSlowStart)
		case "split":
			r.Split, _ = document.Scalar(d.Reader, f, parseSplit)
		case "resume":
			r.Resume, _ = document.Scalar(d.Reader, f, parseResume)
		case "ecn":
			r.ECN, _ = document.Scalar(d.Reader, f, units.ParseBool)
		case "bypass":
			r.Bypass, _ = document.Scalar(d.Reader, f, units.ParseBool)
		case "max_rate":
			r.MaxRate, _ = document.Scalar(d.Reader, f, parseMaxRate)
		}
	}
	r.Split = d.settleSplit(fields, &r)
	if f, ok := document.Find(fields, "params"); ok && algorithmKnown {
		r.Congestion.Algorithm = cmp.Or(r.Congestion.Algorithm, DefaultAlgorithm)
		r.Congestion = d.params(f, r.Congestion)
	}
	return r
}

func (d reader) params(params document.Field, base cc.Settings) cc.Settings {
	algorithm, _ := cc.Lookup(base.Algorithm)
	names := []string{}
	for _, p := range algorithm.Params {
		names = append(names, p.Name)
	}
	if len(names) == 0 && len(params.Value.Content) > 0 {
		d.Failf(params.Key, "%s has no parameters", algorithm.Name)
		return base
	}
	s, before := base, d.Failures()
	s.Params = map[string]float64{}
	maps.Copy(s.Params, base.Params)
	for _, f := range d.Fields("the params of "+algorithm.Name, params.Value, names) {
		p := algorithm.Params[slices.Index(names, f.Name())]
		s.Params[p.Name], _ = document.Scalar(d.Reader, f, func(text string) (float64, error) {
			if v, err := units.ParseNumber(text); err == nil && v >= p.Min && v <= p.Max {
				return v, nil
			}
			return 0, fmt.Errorf("%q is not a number from %g to %g", text, p.Min, p.Max)
		})
	}
	if d.Failures() > before {
		return base
	}
	if err := s.Validate(); err != nil {
		d.Failf(params.Key, "params: %v", err)
		return base
	}
	return s
}

func parseAlgorithm(s string) (string, error) {
	name, err := units.KnownAlgorithm(s)
	algorithm, _ := cc.Lookup(name)
	return algorithm.Name, err
}

func parseMaxRate(s string) (cc.Rate, error) {
	rate, err := units.ParseRate(s)
	if err != nil {
		return 0, err
	}
	return rate, checkMaxRate(rate)
}
