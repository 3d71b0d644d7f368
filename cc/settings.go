package cc

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Settings choose an algorithm and tune it.
type Settings struct {
	// Algorithm is a name that Lookup knows.
	Algorithm string
	// Params overrides the defaults of the algorithm's parameters.
	Params map[string]float64
	// CWV and SlowStart apply to window-based algorithms; others ignore them.
	CWV       CWV
	SlowStart SlowStart
}

// CWV says what becomes of a window that the application leaves unused. The
// empty value stands for CWVRFC7661.
type CWV string

// The kinds of congestion window validation.
const (
	CWVRFC7661 CWV = "rfc7661"  // new-CWV as standardized
	CWVDraft05 CWV = "draft-05" // new-CWV as in draft-fairhurst-tcpm-newcwv-05
	CWVOff     CWV = "off"      // restart from the initial window after idling (RFC 5681)
)

// SlowStart says how a flow finds its first window. The empty value stands for
// SlowStartTapered.
type SlowStart string

// The kinds of slow start.
const (
	SlowStartTapered  SlowStart = "tapered"   // slow down as the window grows, and stop when the RTT rises
	SlowStartHyStart  SlowStart = "hystart++" // stop when the RTT rises (RFC 9406)
	SlowStartLimited  SlowStart = "limited"   // grow linearly above max_ssthresh (RFC 3742)
	SlowStartStandard SlowStart = "standard"  // double until the first loss (RFC 5681)
)

// SettingError says which part of Settings is at fault, and why.
type SettingError struct {
	// Setting is "algorithm", "params", "cwv" or "slow_start".
	Setting string
	// Param names the parameter if Setting is "params".
	Param string
	// Reason is a full statement, which names the setting too.
	Reason string
}

func (e *SettingError) Error() string { return e.Reason }

func paramError(name, format string, args ...any) error {
	return &SettingError{Setting: "params", Param: name, Reason: fmt.Sprintf(format, args...)}
}

// Validate reports the first fault in s, as a *SettingError. New accepts
// whatever Validate does.
func (s Settings) Validate() error {
	_, _, err := s.resolve()
	return err
}

// New makes the controller of one flow.
func New(s Settings, start Start) (Controller, error) {
	algorithm, values, err := s.resolve()
	if err != nil {
		return nil, err
	}
	if start.MSS <= 0 {
		return nil, fmt.Errorf("a flow needs a positive MSS, not %d", start.MSS)
	}
	if algorithm.New != nil {
		return algorithm.New(values, start), nil
	}
	return newWindow(algorithm.NewLaw(values), s, values, start), nil
}

func (s Settings) resolve() (Algorithm, Values, error) {
	algorithm, ok := Lookup(s.Algorithm)
	if !ok {
		var names []string
		for _, a := range registry {
			names = append(names, a.Name)
		}
		return Algorithm{}, nil, unknown("algorithm", s.Algorithm, names)
	}
	if all := []CWV{CWVRFC7661, CWVDraft05, CWVOff}; s.CWV != "" && !slices.Contains(all, s.CWV) {
		return Algorithm{}, nil, unknown("cwv", s.CWV, all)
	}
	if all := []SlowStart{SlowStartTapered, SlowStartHyStart, SlowStartLimited, SlowStartStandard}; s.SlowStart != "" && !slices.Contains(all, s.SlowStart) {
		return Algorithm{}, nil, unknown("slow_start", s.SlowStart, all)
	}
	values, err := algorithm.resolve(s.Params)
	return algorithm, values, err
}

func unknown[S ~string](setting string, got S, known []S) error {
	names := make([]string, len(known))
	for i, name := range known {
		names[i] = string(name)
	}
	return &SettingError{
		Setting: setting,
		Reason:  fmt.Sprintf("unknown %s %q; choose from %s", setting, got, strings.Join(names, ", ")),
	}
}

// resolve lays overrides over the defaults and checks the outcome.
func (a Algorithm) resolve(overrides map[string]float64) (Values, error) {
	values := make(Values, len(a.Params))
	names := make([]string, len(a.Params))
	for i, p := range a.Params {
		values[p.Name], names[i] = p.Default, p.Name
	}
	for _, name := range slices.Sorted(maps.Keys(overrides)) {
		i := slices.Index(names, name)
		switch {
		case len(names) == 0:
			return nil, paramError(name, "%s has no parameter %q, nor any other", a.Name, name)
		case i < 0:
			return nil, paramError(name, "%s has no parameter %q; it has %s", a.Name, name, strings.Join(names, ", "))
		case !a.Params[i].allows(overrides[name]):
			return nil, paramError(name, "%s must be from %g to %g, not %g", name, a.Params[i].Min, a.Params[i].Max, overrides[name])
		}
		values[name] = overrides[name]
	}
	if a.Check != nil {
		if err := a.Check(values); err != nil {
			return nil, err
		}
	}
	return values, nil
}
