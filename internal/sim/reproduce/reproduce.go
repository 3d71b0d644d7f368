// Package reproduce repeats the experiments of the papers behind the algorithms,
// and sets each result beside the published one.
package reproduce

import (
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim"
	"github.com/longhaul-proxy/longhaul/internal/sim/link"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

const mbit cc.Rate = 1e6 / 8

// Options apply to every experiment.
type Options struct {
	// Quick makes the long experiments smaller.
	Quick bool
	// Plots, if set, is a directory for the figures.
	Plots string
}

type experiment struct {
	name, title string
	run         func(*sheet) error
}

var experiments = []experiment{
	{"hstcp-tables", "HighSpeed TCP: Tables 3, 5, 6, 7 and 12", highSpeedTables},
	{"response", "Mean windows under periodic loss, the algorithms alone", responseAlone},
	{"response-packets", "Mean windows under periodic loss, packet by packet", responseInPackets},
	{"stcp-times", "Scalable TCP: Table 2", scalableTimes},
	{"stcp-bulk", "Scalable TCP: the transfers of section 4.1", scalableBulk},
	{"stcp-threshold", "Scalable TCP: how the gain depends on the fitted threshold", scalableThreshold},
	{"stcp-web", "Scalable TCP: the web traffic of section 4.2", scalableWeb},
	{"ctcp-share", "Compound TCP: what each algorithm takes from Reno", compoundShare},
	{"ctcp-acks", "Compound TCP: receivers that acknowledge in batches", compoundBatches},
	{"ctcp-gamma", "Compound TCP: gamma tuning on a shallow buffer", compoundGamma},
	{"nr-hstcp", "NR-HSTCP: the RTT fairness of section V", normalizedFairness},
	{"cwv", "new-CWV: bursts after a pause, congestion and expiry", windowValidation},
	{"slow-start", "The slow starts compared", slowStarts},
	{"bbr-loss", "BBR: random loss and policers, with and without tolerance", bbrLoss},
	{"bbr-share", "BBR: sharing a link", bbrShare},
	{"auto-alone", "auto: alone on random paths", autoAlone},
	{"auto-share", "auto: beside CUBIC on random paths", autoShare},
	{"resume", "Careful Resume: objects on a path that was used before", carefulResume},
}

// List describes the experiments, one to a line.
func List() string {
	var list strings.Builder
	for _, e := range experiments {
		fmt.Fprintf(&list, "  %-17s %s\n", e.name, e.title)
	}
	return list.String()
}

// Run prints the named experiments, or all if none is named, to out, and their
// progress to status. It fails if a check does, after running them all.
func Run(ctx context.Context, names []string, o Options, out, status io.Writer) error {
	chosen, err := choose(names)
	if err != nil {
		return err
	}
	if o.Plots != "" {
		if err := os.MkdirAll(o.Plots, 0o777); err != nil {
			return err
		}
	}
	var checks, failures int
	for _, e := range chosen {
		s := &sheet{Options: o, ctx: ctx, name: e.name, meter: report.NewMeter(status, e.name)}
		err := e.run(s)
		if s.meter.Clear(); err != nil {
			return fmt.Errorf("%s: %w", e.name, err)
		}
		if _, err := fmt.Fprintf(out, "## %s\n\n%s%s\n", e.title, &s.body, &s.verdicts); err != nil {
			return err
		}
		checks, failures = checks+s.checks, failures+s.failures
	}
	if failures > 0 {
		return fmt.Errorf("%d of %d checks failed", failures, checks)
	}
	_, err = fmt.Fprintf(out, "Checks passed: %d of %[1]d.\n", checks)
	return err
}

func choose(names []string) ([]experiment, error) {
	if len(names) == 0 {
		return experiments, nil
	}
	var chosen []experiment
	for _, name := range names {
		i := slices.IndexFunc(experiments, func(e experiment) bool { return e.name == name })
		if i < 0 {
			return nil, fmt.Errorf("no experiment is named %q; there are:\n%s", name, strings.TrimRight(List(), "\n"))
		}
		chosen = append(chosen, experiments[i])
	}
	return chosen, nil
}

// sheet is where one experiment works and writes up.
type sheet struct {
	Options
	ctx   context.Context
	name  string
	meter *report.Meter

	body, verdicts   strings.Builder
	checks, failures int
}

func (s *sheet) simulate(scenarios []sim.Scenario) ([]*sim.Result, error) {
	return sim.RunAll(s.ctx, scenarios, s.meter.Update)
}

func (s *sheet) table(t report.Table, caption string, args ...any) {
	fmt.Fprintf(&s.body, "%s\n\n%s\n", fmt.Sprintf(caption, args...), t.Markdown())
}

func (s *sheet) check(holds bool, claim string, args ...any) {
	verdict := "ok"
	if s.checks++; !holds {
		verdict = "FAILED"
		s.failures++
	}
	fmt.Fprintf(&s.verdicts, "- %s: %s\n", verdict, fmt.Sprintf(claim, args...))
}

func (s *sheet) draw(f report.Figure) error {
	if s.Plots == "" {
		return nil
	}
	return f.Save(filepath.Join(s.Plots, s.name+".png"))
}

// sized picks between the full and the quick version of something.
func sized[T any](s *sheet, full, quick T) T {
	if s.Quick {
		return quick
	}
	return full
}

// worst is the greatest relative error seen, or NaN if any was.
type worst float64

func (w *worst) see(got, want float64) { *w = max(*w, worst(math.Abs(got/want-1))) }

func (w worst) String() string { return report.Percent(float64(w), 1) }

func bottleneck(name string, rate cc.Rate, queue int) sim.Link {
	return sim.Link{Name: name, Config: link.Config{Rate: rate, Queue: queue}}
}

func algorithm(name string) cc.Settings { return cc.Settings{Algorithm: name} }

func fixed(x float64, decimals int) string { return fmt.Sprintf("%.*f", decimals, x) }

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func megabits(r cc.Rate) string { return fixed(report.Mbit(r), 0) }

// beside writes a measured figure with the published one after it.
func beside(got string, published any) string { return fmt.Sprintf("%s (%v)", got, published) }
