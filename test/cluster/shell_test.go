//go:build cluster && linux

package cluster

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/longhaul-proxy/longhaul/internal/testkit"
)

// patience is for a machine that has other work too.
const patience = 3 * time.Minute

// run runs a script on the node, as a user would, and returns all that it printed.
func (c *cluster) run(ctx context.Context, script string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", script)
	cmd.Dir = workDir
	process, err := c.Near.Edge.Start(cmd)
	if err != nil {
		return "", err
	}
	if err := process.Wait(context.WithoutCancel(ctx)); err != nil {
		return process.Output(), fmt.Errorf("%s\n%w:\n%s", script, err, process.Output())
	}
	return process.Output(), nil
}

func retry(try func() error) error {
	deadline := time.Now().Add(patience)
	for {
		if err := try(); err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(500 * time.Millisecond)
	}
}

// firstFault is printed again at the end, since pages of pods' logs follow a failure.
var firstFault atomic.Pointer[string]

func remembered(t *testing.T, err error) error {
	fault := fmt.Sprintf("%s: %v", t.Name(), err)
	firstFault.CompareAndSwap(nil, &fault)
	return err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(remembered(t, err))
	}
}

func sh(t *testing.T, script string) string {
	t.Helper()
	out, err := node.run(context.Background(), script)
	check(t, err)
	return out
}

// refused runs a script that must fail, and returns what it printed.
func refused(t *testing.T, script string) string {
	t.Helper()
	out, err := node.run(t.Context(), script)
	if err == nil {
		t.Fatalf("%s\nsucceeded:\n%s", script, out)
	}
	return out
}

func lacks(text string, wanted []string) error {
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			return fmt.Errorf("no %q in:\n%s", want, text)
		}
	}
	return nil
}

func want(t *testing.T, text string, wanted ...string) {
	t.Helper()
	if err := lacks(text, wanted); err != nil {
		t.Error(remembered(t, err))
	}
}

// await repeats a script until it succeeds and prints all that is wanted.
func await(t *testing.T, script string, wanted ...string) (out string) {
	t.Helper()
	check(t, retry(func() (err error) {
		if out, err = node.run(context.Background(), script); err != nil {
			return err
		}
		return lacks(out, wanted)
	}))
	return out
}

// documented returns the code blocks of one language under a heading of the manual.
func documented(t *testing.T, heading, language string) (blocks []string) {
	t.Helper()
	_, section, _ := strings.Cut(testkit.Page(t, "docs/kubernetes.md"), "# "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("there is no %s block under %q", language, heading)
	}
	return blocks
}

// paste runs the commands under a heading.
func paste(t *testing.T, heading string) string {
	t.Helper()
	return sh(t, strings.Join(documented(t, heading, "sh"), ""))
}

// pasteNotes runs the commands in the chart's notes, for the Deployment "uploader".
func pasteNotes(t *testing.T, namespace string) string {
	t.Helper()
	script := "NAMESPACE=" + namespace + " DEPLOYMENT=uploader\n"
	for line := range strings.Lines(sh(t, "helm get notes longhaul --namespace longhaul-system")) {
		if strings.HasPrefix(line, "  ") {
			script += line
		}
	}
	return sh(t, script)
}

// sum adds up a metric's series on a page.
func sum(t *testing.T, page, name string) (total float64) {
	t.Helper()
	for _, match := range regexp.MustCompile(`(?m)^`+regexp.QuoteMeta(name)+`(?:\{.*\})? (.+)$`).FindAllStringSubmatch(page, -1) {
		value, err := strconv.ParseFloat(match[1], 64)
		check(t, err)
		total += value
	}
	return total
}
