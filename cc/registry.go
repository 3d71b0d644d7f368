package cc

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Algorithm describes a congestion-control algorithm and makes instances of it.
// It has exactly one of the constructors New and NewLaw.
type Algorithm struct {
	// Name and Aliases are in lower case.
	Name    string
	Aliases []string
	// Summary is one line for operators.
	Summary string
	// Params lists what Settings.Params may hold. Register adds the parameters
	// that all algorithms with NewLaw have in common.
	Params []Param
	// Check, if set, judges values that are each in range but may not fit
	// together. It should return a *SettingError.
	Check func(Values) error

	// New makes a controller that decides everything itself, as a rate-based
	// one must. Settings.CWV and Settings.SlowStart do not apply to it.
	New func(Values, Start) Controller
	// NewLaw makes the congestion-avoidance rule of a window-based algorithm.
	// This package supplies slow start, pacing, undo and new-CWV around it.
	NewLaw func(Values) Law
}

// Param describes one tunable number of an algorithm.
type Param struct {
	// Name is in snake_case, and Doc is one line that gives the unit.
	Name, Doc string
	// Min and Max are both allowed.
	Default, Min, Max float64
}

// Values holds a value within range for every one of an algorithm's Params.
type Values map[string]float64

func (p Param) allows(v float64) bool { return v >= p.Min && v <= p.Max }

// registry is sorted by name. It has no lock: see Register.
var registry []Algorithm

// Register adds an algorithm, which Settings may then name. The registry has no
// lock, so call Register only while the program initializes, as from an init function.
func Register(a Algorithm) error {
	a = a.clone()
	if a.NewLaw != nil {
		a.Params = append(a.Params, windowParams...)
	}
	if err := a.checkDescription(); err != nil {
		return fmt.Errorf("register algorithm %q: %w", a.Name, err)
	}
	registry = append(registry, a)
	slices.SortFunc(registry, func(x, y Algorithm) int { return strings.Compare(x.Name, y.Name) })
	return nil
}

func mustRegister(a Algorithm) {
	if err := Register(a); err != nil {
		panic(err)
	}
}

// Lookup finds an algorithm by its name or an alias, in any letter case.
func Lookup(name string) (Algorithm, bool) {
	name = strings.ToLower(name)
	for _, a := range registry {
		if a.Name == name || slices.Contains(a.Aliases, name) {
			return a.clone(), true
		}
	}
	return Algorithm{}, false
}

// Algorithms returns all registered algorithms, sorted by name.
func Algorithms() []Algorithm {
	all := make([]Algorithm, len(registry))
	for i, a := range registry {
		all[i] = a.clone()
	}
	return all
}

// clone keeps callers from changing the registry through shared slices.
func (a Algorithm) clone() Algorithm {
	a.Aliases, a.Params = slices.Clone(a.Aliases), slices.Clone(a.Params)
	return a
}

func (a Algorithm) checkDescription() error {
	if (a.New == nil) == (a.NewLaw == nil) {
		return errors.New("set exactly one of New and NewLaw")
	}
	for _, name := range append([]string{a.Name}, a.Aliases...) {
		if !isName(name, "-_") {
			return fmt.Errorf("name %q is not made of lower-case letters, digits, - and _", name)
		}
		if other, taken := Lookup(name); taken {
			return fmt.Errorf("name %q already stands for %s", name, other.Name)
		}
	}
	for i, p := range a.Params {
		switch {
		case !isName(p.Name, "_"):
			return fmt.Errorf("parameter %q is not in snake_case", p.Name)
		case slices.ContainsFunc(a.Params[:i], func(q Param) bool { return q.Name == p.Name }):
			return fmt.Errorf("parameter %q is listed twice", p.Name)
		case !p.allows(p.Default):
			return fmt.Errorf("parameter %q has its default %g outside %g to %g", p.Name, p.Default, p.Min, p.Max)
		}
	}
	_, err := a.resolve(nil)
	return err
}

func isName(s, punctuation string) bool {
	return s != "" && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789"+punctuation) == ""
}
