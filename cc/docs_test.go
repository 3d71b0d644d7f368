package cc

import (
	"os"
	"strings"
	"testing"
)

func TestManualNamesEveryParameter(t *testing.T) {
	manual, err := os.ReadFile("../docs/algorithms.md")
	if err != nil {
		t.Fatal(err)
	}
	eachLaw(t, func(t *testing.T, s Settings) {
		algorithm, _ := Lookup(s.Algorithm)
		for _, p := range algorithm.Params {
			if !strings.Contains(string(manual), "`"+p.Name+"`") {
				t.Errorf("docs/algorithms.md lacks %s", p.Name)
			}
		}
	})
}
