// Package labtest builds labs for tests.
package labtest

import (
	"os"
	"testing"

	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// Require skips the test if this process cannot run a lab, or fails it in CI.
func Require(t testing.TB) {
	t.Helper()
	if err := lab.Check(); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip(err)
	}
}

// New returns a lab that lasts as long as the test.
func New(t testing.TB, c lab.Config) *lab.Lab {
	t.Helper()
	Require(t)
	l, err := lab.New(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}
