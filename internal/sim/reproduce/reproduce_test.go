package reproduce

import (
	"io"
	"math"
	"strings"
	"testing"
)

func TestQuickExperiments(t *testing.T) {
	for _, e := range experiments {
		t.Run(e.name, func(t *testing.T) {
			var out strings.Builder
			err := Run(t.Context(), []string{e.name}, Options{Quick: true, Plots: t.TempDir()}, &out, io.Discard)
			if err != nil || !strings.Contains(out.String(), "- ok: ") {
				t.Errorf("%v\n%s", err, &out)
			}
		})
	}
}

func TestAFailedCheckFailsTheRun(t *testing.T) {
	saved := experiments
	t.Cleanup(func() { experiments = saved })
	experiments = []experiment{{name: "wrong", run: func(s *sheet) error {
		var w worst
		w.see(math.NaN(), 1)
		w.see(1, 1)
		s.check(w <= 0.1, "it is a number")
		return nil
	}}}
	var out strings.Builder
	if err := Run(t.Context(), nil, Options{}, &out, io.Discard); err == nil || !strings.Contains(out.String(), "FAILED: it is a number") {
		t.Errorf("%v\n%s", err, &out)
	}
}
