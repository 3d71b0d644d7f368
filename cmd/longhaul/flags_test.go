package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/doctest"
	"github.com/longhaul-proxy/longhaul/internal/policytest"
)

func TestFlagsFromTheEnvironment(t *testing.T) {
	for name, value := range map[string]string{
		"REMOTE": "10.8.0.0/16", "MEMORY_LIMIT": "1Gi", "ADMIN": ":1", "DRAIN_TIMEOUT": "", "NODE_LABEL": "b=2, a=1", "PORT": "tcp://10.0.0.1:80",
	} {
		t.Setenv("LONGHAUL_"+name, value)
	}
	cmd := newRunCommand()
	if err := cmd.ParseFlags([]string{"--admin", ":2"}); err != nil {
		t.Fatal(err)
	}
	if err := cmd.PreRunE(cmd, nil); err != nil {
		t.Fatal(err)
	}
	for flag, want := range map[string]string{"remote": "[10.8.0.0/16]", "memory-limit": "1GiB", "admin": ":2", "drain-timeout": "30s", "node-label": "a=1,b=2"} {
		if got := cmd.Flag(flag).Value.String(); got != want {
			t.Errorf("--%s is %q, want %q", flag, got, want)
		}
	}
	t.Setenv("LONGHAUL_MAX_FLOWS", "many")
	policytest.ErrorContains(t, flagsFromEnvironment(newRunCommand(), nil), "LONGHAUL_MAX_FLOWS")
}

// TestDocumentedCommandLinesParse covers the commands whose flags the docs and the help quote.
func TestDocumentedCommandLinesParse(t *testing.T) {
	text := strings.Join(doctest.Blocks(t, "sh", "longhaul "), "")
	for _, cmd := range []*cobra.Command{newRunCommand(), newControlCommand(), newCheckCommand(), newStatusCommand()} {
		text += cmd.Example + "\n"
	}
	lines := regexp.MustCompile(`longhaul ((run|control|check|status) [^#|&\n]*)`).FindAllStringSubmatch(strings.ReplaceAll(text, "\\\n", ""), -1)
	if len(lines) < 10 {
		t.Errorf("found only %d command lines", len(lines))
	}
	for _, line := range lines {
		cmd, args, err := newRootCommand().Find(strings.Fields(line[1]))
		if err == nil {
			err = cmd.ParseFlags(args)
		}
		if err != nil {
			t.Errorf("%s: %v", line[0], err)
		}
	}
}

func TestCheckPrintsWhatTheDocsShow(t *testing.T) {
	policy := doctest.Blocks(t, "yaml", "name: eu-backup\n    remote:")[0]
	command, want, _ := strings.Cut(doctest.Blocks(t, "console", "$ longhaul check policy.yaml --to")[0], "\n")
	t.Chdir(t.TempDir())
	if err := os.WriteFile("policy.yaml", []byte(policy), 0o600); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	root := newRootCommand()
	root.SetOut(&out)
	root.SetArgs(strings.Fields(command)[2:])
	if err := root.Execute(); err != nil || out.String() != want {
		t.Errorf("got %v and\n%s", err, &out)
	}
}
