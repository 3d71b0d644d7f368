package cc

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
)

func TestValidateNamesTheFault(t *testing.T) {
	with := func(algorithm, param string, value float64) Settings {
		return Settings{Algorithm: algorithm, Params: map[string]float64{param: value}}
	}
	for _, c := range []struct {
		settings             Settings
		setting, param, says string
	}{
		{Settings{}, "algorithm", "", "hstcp"},
		{Settings{Algorithm: "vegas"}, "algorithm", "", `"vegas"`},
		{Settings{Algorithm: "reno", CWV: "on"}, "cwv", "", "rfc7661"},
		{Settings{Algorithm: "reno", SlowStart: "fast"}, "slow_start", "", "hystart++"},
		{with("stcp", "high_p", 1e-7), "params", "high_p", "lwnd"},
		{with("stcp", "b", 1), "params", "b", "0.01 to 0.9"},
		{with("stcp", "a", math.NaN()), "params", "a", "NaN"},
		{with("hstcp", "low_window", 90000), "params", "high_window", "low_window"},
		{with("hstcp", "high_p", 0.002), "params", "high_p", "below 0.001"},
		{with("nr-hstcp", "high_p", 1e-11), "params", "high_p", "Reno"},
		{with("ctcp", "gamma_high", 4), "params", "gamma_low", "gamma_high"},
		{with("cubic", "fast_convergence", 0.5), "params", "fast_convergence", "0 or 1"},
	} {
		var fault *SettingError
		if err := c.settings.Validate(); !errors.As(err, &fault) ||
			fault.Setting != c.setting || fault.Param != c.param || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%+v: %#v", c.settings, err)
		}
		if _, err := New(c.settings, Start{Flow: Flow{MSS: testMSS}}); err == nil {
			t.Errorf("New accepts %+v", c.settings)
		}
	}
}

func TestNewNeedsAnMSS(t *testing.T) {
	if _, err := New(Settings{Algorithm: "reno"}, Start{}); err == nil {
		t.Error("no error")
	}
}

func TestLookup(t *testing.T) {
	for name, want := range map[string]string{"HSTCP": "hstcp", "highspeed": "hstcp", "Scalable": "stcp", "": ""} {
		if a, ok := Lookup(name); a.Name != want || ok != (want != "") {
			t.Errorf("Lookup(%q) = %q, %v", name, a.Name, ok)
		}
	}
	a, _ := Lookup("stcp")
	a.Params[0].Default = 0.3
	if again, _ := Lookup("stcp"); again.Params[0].Default != 0.01 {
		t.Error("a caller changed the registry")
	}
}

func TestRegisterRefuses(t *testing.T) {
	saved := slices.Clone(registry)
	t.Cleanup(func() { registry = saved })
	law := func(Values) Law { return reno{} }
	for says, a := range map[string]Algorithm{
		"exactly one":    {Name: "x"},
		"lower-case":     {Name: "My TCP", NewLaw: law},
		"stands for":     {Name: "x", Aliases: []string{"scalable"}, NewLaw: law},
		"snake_case":     {Name: "x", NewLaw: law, Params: []Param{{Name: "highP"}}},
		"twice":          {Name: "x", NewLaw: law, Params: []Param{{Name: "nvp"}}},
		"default":        {Name: "x", NewLaw: law, Params: []Param{{Name: "a", Default: 2, Max: 1}}},
		"never will fit": {Name: "x", NewLaw: law, Check: func(Values) error { return errors.New("never will fit") }},
	} {
		if err := Register(a); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("want an error that says %q, got %v", says, err)
		}
	}
}
