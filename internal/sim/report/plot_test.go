package report

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLogAxesHaveRoundLabels(t *testing.T) {
	var line Line
	line.Add(1e-6, 1e5)
	line.Add(1e-3, 10)
	path := filepath.Join(t.TempDir(), "log.svg")
	if err := (Figure{{Log: true, Lines: []Line{line}}}).Save(path); err != nil {
		t.Fatal(err)
	}
	svg, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for _, label := range []string{">1e-05<", ">0.0001<", ">10000<"} {
		if !strings.Contains(string(svg), label) {
			t.Errorf("no label %s", label)
		}
	}
}
