package bench

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Selection chooses from the matrix. With only Duration set, it is what the
// targets need.
type Selection struct {
	// All starts from every case and sender instead.
	All bool
	// Cases and Senders, if set, replace that part of the choice.
	Cases, Senders []string
	// Seeds of zero means three, or one for a long trial on a path that leaves
	// nothing to chance, unless All is set.
	Seeds int
	// Duration is that of a trial that moves bulk data.
	Duration time.Duration
}

// Step is one trial to run.
type Step struct {
	Case     Case
	Sender   Sender
	Seed     int
	Duration time.Duration
}

// Plan lists trials in the order to run them.
type Plan []Step

const (
	defaultSeeds = 3
	maxSeeds     = 1000
	minDuration  = time.Second
	maxDuration  = time.Hour
	// briefTrial gives thousands of samples of anything but a goodput.
	briefTrial = 3 * time.Second
	// objectsTrial is about what a trial of objects takes.
	objectsTrial = 8 * time.Second
	// trialOverhead is about what it takes to build a lab and start a proxy.
	trialOverhead = 500 * time.Millisecond
)

// Plan interleaves the trials: a case's senders run one after another, in an
// order that turns with each seed, so that a drift in the machine's speed
// favours none of them.
func (s Selection) Plan() (Plan, error) {
	switch {
	case s.Seeds < 0 || s.Seeds > maxSeeds:
		return nil, fmt.Errorf("the number of seeds must be from 1 to %d, not %d", maxSeeds, s.Seeds)
	case s.Duration < minDuration || s.Duration > maxDuration:
		return nil, fmt.Errorf("the duration must be from %v to %v, not %v", minDuration, maxDuration, s.Duration)
	}
	cases, caseErr := pick("case", Cases(), s.Cases, func(c Case) string { return c.Name })
	senders, senderErr := pick("sender", Senders(), s.Senders, func(s Sender) string { return string(s) })
	if err := errors.Join(caseErr, senderErr); err != nil {
		return nil, err
	}
	var plan Plan
	for _, c := range cases {
		columns, duration := s.columns(c, senders), s.Duration*time.Duration(max(c.Lengthened, 1))
		if c.Workload == Objects {
			duration = objectsTrial
		} else if !c.bulk() {
			duration = min(duration, briefTrial)
		}
		for seed := range s.seeds(c) {
			for i := range columns {
				plan = append(plan, Step{Case: c, Sender: columns[(i+seed)%len(columns)], Seed: seed + 1, Duration: duration})
			}
		}
	}
	if len(plan) == 0 {
		return nil, errors.New("none of these senders runs in these cases")
	}
	// An interrupted run then has every case, with fewer seeds.
	slices.SortStableFunc(plan, func(a, b Step) int { return a.Seed - b.Seed })
	return plan, nil
}

// pick returns those of all that are named, or all if none is.
func pick[T any](kind string, all []T, wanted []string, name func(T) string) ([]T, error) {
	var known []string
	for _, item := range all {
		known = append(known, name(item))
	}
	for _, w := range wanted {
		if !slices.Contains(known, w) {
			return nil, fmt.Errorf("unknown %s %q; choose from %s", kind, w, strings.Join(known, ", "))
		}
	}
	return slices.DeleteFunc(all, func(item T) bool { return len(wanted) > 0 && !slices.Contains(wanted, name(item)) }), nil
}

func (s Selection) columns(c Case, senders []Sender) []Sender {
	needed := neededSenders(c.Name)
	keep := func(test func(Sender) bool) []Sender {
		return slices.DeleteFunc(slices.Clone(senders), func(s Sender) bool { return !test(s) })
	}
	switch {
	case len(needed) == 0 && !s.All && len(s.Cases) == 0:
		return nil
	case c.Workload == AckCost:
		return keep(func(s Sender) bool { return slices.Contains(needed, s) })
	case len(s.Senders) > 0, len(needed) == 0:
		return senders
	case s.All && (c.Workload == Upload || c.Workload == Objects):
		return senders
	case s.All:
		// The near host's algorithm has no say in these, so one of each kind will do.
		needed = append(needed, stockCubic)
	}
	return keep(func(s Sender) bool { return slices.Contains(needed, s) })
}

func (s Selection) seeds(c Case) int {
	switch {
	case s.Seeds > 0:
		return s.Seeds
	case !s.All && c.bulk() && c.Loss == 0 && c.Reorder == 0:
		return 1
	default:
		return defaultSeeds
	}
}

// Estimate returns about how long the plan takes.
func (p Plan) Estimate() (total time.Duration) {
	for _, s := range p {
		total += s.Duration + s.Case.RTT + trialOverhead
	}
	return total.Round(time.Second)
}

// cases returns the plan's, each once.
func (p Plan) cases() (cases []Case) {
	for _, s := range p {
		if !slices.Contains(cases, s.Case) {
			cases = append(cases, s.Case)
		}
	}
	return cases
}

// String lists each case with its senders.
func (p Plan) String() string {
	var out strings.Builder
	for _, c := range p.cases() {
		var senders []string
		var last Step
		for _, s := range p {
			if s.Case != c {
				continue
			}
			if last = s; s.Seed == 1 {
				senders = append(senders, string(s.Sender))
			}
		}
		fmt.Fprintf(&out, "%-22s %s\n%22s %d × %v: %s\n", c.Name, c.Description(), "", last.Seed, last.Duration, strings.Join(senders, ", "))
	}
	return out.String()
}
