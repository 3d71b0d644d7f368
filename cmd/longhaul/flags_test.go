package main

import (
	"io"
	"net"
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/testkit"
)

func TestFlagsFromTheEnvironment(t *testing.T) {
	for name, value := range map[string]string{
		"REMOTE": "10.8.0.0/16", "MEMORY_LIMIT": "1Gi", "ADMIN": ":1", "DRAIN_TIMEOUT": "", "NODE_LABEL": "b=2, a=1", "PORT": "tcp://10.0.0.1:80",
		"LOG_FLOWS": "Yes", "NODE_ID": "no",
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
	for flag, want := range map[string]string{
		"remote": "[10.8.0.0/16]", "memory-limit": "1GiB", "admin": ":2", "drain-timeout": "30s", "node-label": "a=1,b=2",
		"log-flows": "true", "node-id": "no",
	} {
		if got := cmd.Flag(flag).Value.String(); got != want {
			t.Errorf("--%s is %q, want %q", flag, got, want)
		}
	}
	t.Setenv("LONGHAUL_MAX_FLOWS", "many")
	testkit.ErrorContains(t, flagsFromEnvironment(newRunCommand(), nil), "LONGHAUL_MAX_FLOWS")
}

// TestDocumentedCommandLinesParse covers the commands whose flags the docs and the help quote.
func TestDocumentedCommandLinesParse(t *testing.T) {
	text := strings.Join(testkit.Blocks(t, "sh", "longhaul "), "")
	for _, cmd := range []*cobra.Command{newRunCommand(), newControlCommand(), newCheckCommand(), newStatusCommand(), newInjectCommand(), newDoctorCommand()} {
		text += cmd.Example + "\n"
	}
	lines := regexp.MustCompile(`longhaul ((run|control|check|status|inject|doctor) [^#|&\n]*)`).FindAllStringSubmatch(strings.ReplaceAll(text, "\\\n", ""), -1)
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
	policy := testkit.Blocks(t, "yaml", "name: eu-backup\n    remote:")[0]
	command, want, _ := strings.Cut(testkit.Blocks(t, "console", "$ longhaul check policy.yaml --to")[0], "\n")
	t.Chdir(t.TempDir())
	if err := os.WriteFile("policy.yaml", []byte(policy), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := outputOf("", strings.Fields(command)[2:]...); err != nil || out != want {
		t.Errorf("got %v and\n%s", err, out)
	}
}

func outputOf(input string, args ...string) (string, error) {
	var out strings.Builder
	root := newRootCommand()
	root.SetIn(strings.NewReader(input))
	root.SetOut(&out)
	root.SetErr(io.Discard)
	root.SetArgs(args)
	err := root.Execute()
	return out.String(), err
}

func TestInjectChecksTheFlagsOfRun(t *testing.T) {
	inject := func(flags string) (string, error) {
		return outputOf("{apiVersion: v1, kind: Pod, spec: {containers: [{name: app}]}}",
			strings.Fields("inject --image longhaul:1 --remote 10.8.0.0/16 -- "+flags)...)
	}
	if out, err := inject("--log-flows --interface eth1 --max-flows=$(FLOWS)"); err != nil || !strings.Contains(out, "--max-flows=$(FLOWS)") {
		t.Errorf("got %v and\n%s", err, out)
	}
	for flags, cause := range map[string]string{
		"--log-flowz":         "did you mean --log-flows?",
		"--memory-limit=512M": "ambiguous",
		"--interface":         "needs an argument",
		"--memory-limit 1MiB": "the least is 64",
		"--max-flows=4000001": "the most is",
		"--log-level=loud":    "--log-level",
		"--attach=xdp":        "--attach",
		"--drain-timeout=-1s": "must not be negative",
		"--algorithm=vegas":   "unknown value",
		"--config=p.yaml":     "not both",
		"--xds-plaintext":     "need --xds",
		"--xds=control":       "HOST:PORT",
		"--admin=off":         "longhaul/admin-port",
		"--log-flows true":    `"true" needs a flag before it; see longhaul run --help`,
	} {
		_, err := inject(flags)
		testkit.ErrorContains(t, err, cause)
	}
}

func TestCompletion(t *testing.T) {
	interfaces, err := net.Interfaces()
	if err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"run --algorithm": "hstcp", "inject --algorithm": "hstcp", "control --log-level": "debug",
		"run --interface": interfaces[0].Name, "doctor --interface": interfaces[0].Name,
	} {
		if out, err := outputOf("", append(strings.Fields("__complete "+line), "")...); err != nil || !strings.Contains(out, want+"\n") {
			t.Errorf("%s: got %v and %q, want %q", line, err, out, want)
		}
	}
}

func TestDoctorSplitsInterfacesAsRunDoes(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("doctor looks at interfaces on Linux only")
	}
	t.Setenv("LONGHAUL_INTERFACE", "absent0 absent1")
	if out, _ := outputOf("", "doctor"); !strings.Contains(out, `"absent0"`) {
		t.Errorf("got\n%s", out)
	}
}

func TestCheckFailsForSizeOnlyIfAsked(t *testing.T) {
	policy := "version: 1\nroutes: {remote: 10.8.0.0/16, ports: 1-30000, nodes: {a: b}, name: " + strings.Repeat("x", 5000) + "}"
	if out, err := outputOf(policy, "check", "-"); err != nil || !strings.Contains(out, "too large for xDS") {
		t.Errorf("got %v and %q", err, out)
	}
	_, err := outputOf(policy, "check", "--xds", "-")
	testkit.ErrorContains(t, err, "too large for xDS")
}
