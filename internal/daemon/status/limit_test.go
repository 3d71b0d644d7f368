package status

import (
	"strings"
	"testing"

	"github.com/longhaul-proxy/longhaul/proxy"
)

func TestAutoSaysWhatItChose(t *testing.T) {
	for phase, want := range map[string]string{
		"cruise": "runs as bbr", "give-way": "giving way, because", "compete": "competes for the link",
		"resume": "starting at the rate", "retreat": "backing off",
	} {
		f := bulkFlow()
		f.Limit, f.Algorithm, f.Phase = proxy.LimitWindow, "auto", phase
		if got := Explain(f); !strings.Contains(got, want) {
			t.Errorf("want %q in %q", want, got)
		}
	}
}
