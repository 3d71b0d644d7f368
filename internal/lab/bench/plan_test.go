package bench

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func mustPlan(t *testing.T, s Selection) Plan {
	t.Helper()
	if s.Duration == 0 {
		s.Duration = 20 * time.Second
	}
	plan, err := s.Plan()
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

// pretend gives every trial of a plan the value 1 for every metric.
func pretend(plan Plan) *Result {
	r := &Result{Version: resultVersion, Planned: len(plan), Cases: plan.cases()}
	for _, s := range plan {
		metrics := Metrics{}
		for _, c := range columns {
			metrics[c.metric] = 1
		}
		r.Trials = append(r.Trials, Trial{Case: s.Case.Name, Sender: s.Sender, Seed: s.Seed, Duration: s.Duration, Metrics: metrics})
	}
	return r
}

func TestPlansCoverEveryTarget(t *testing.T) {
	for _, all := range []bool{false, true} {
		for _, v := range pretend(mustPlan(t, Selection{All: all})).verdicts() {
			if v.Outcome == notRun {
				t.Errorf("with All %v, nothing measures %s: %s", all, v.Case, v.What)
			}
		}
	}
}

func TestTheDefaultPlanTakesUnderThreeQuartersOfAnHour(t *testing.T) {
	if took := mustPlan(t, Selection{}).Estimate(); took < 40*time.Minute || took > 45*time.Minute {
		t.Errorf("estimate = %v", took)
	}
}

func TestTheWholeMatrixHasEverySenderThreeTimes(t *testing.T) {
	r := pretend(mustPlan(t, Selection{All: true}))
	for _, c := range Cases() {
		if c.Workload != Upload && c.Workload != Bursts {
			continue
		}
		for _, s := range Senders() {
			if got := r.cell(c.Name, s).Trials; got != 3 {
				t.Errorf("%s, %s: %d trials", c.Name, s, got)
			}
		}
	}
}

func TestPlanInterleaves(t *testing.T) {
	var got []string
	for _, s := range mustPlan(t, Selection{Cases: []string{"shallow", "clean"}, Senders: []string{"stcp", "kernel-bbr"}, Seeds: 2}) {
		got = append(got, s.Case.Name+" "+string(s.Sender))
	}
	want := []string{
		"clean kernel-bbr", "clean stcp", "shallow kernel-bbr", "shallow stcp",
		"clean stcp", "clean kernel-bbr", "shallow stcp", "shallow kernel-bbr",
	}
	if !slices.Equal(got, want) {
		t.Errorf("order = %q", got)
	}
}

func TestPlanNamesWhatIsWrong(t *testing.T) {
	for want, s := range map[string]Selection{
		`unknown case "lossy"; choose from clean, loss-1e-5`: {Duration: time.Second, Cases: []string{"lossy"}},
		`unknown sender "vegas"; choose from kernel-cubic,`:  {Duration: time.Second, Senders: []string{"vegas"}},
		"none of these senders":                              {Duration: time.Second, Cases: []string{"ack-cost"}, Senders: []string{"kernel-bbr"}},
		"seeds must be from 1":                               {Duration: time.Second, Seeds: -1},
		"duration must be from 1s":                           {Duration: time.Millisecond},
	} {
		if _, err := s.Plan(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want %q", err, want)
		}
	}
}
