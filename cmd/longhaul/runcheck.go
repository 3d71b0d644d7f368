package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/longhaul-proxy/longhaul/internal/daemon/logging"
	"github.com/longhaul-proxy/longhaul/internal/inject"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// These are the greatest --max-flows and --loops with which the proxy starts.
const mostFlows, mostLoops = 4_000_000, 64

// standIns replace a $(VARIABLE), which the kubelet fills in, where other flags depend on it.
var standIns = map[string]string{"remote": "192.0.2.0/24", "xds": "control:1", "config": "policy.yaml"}

// checkRunFlags finds now what would keep "longhaul run" from starting on any host.
func checkRunFlags(args []string) error {
	_, err := parseRunFlags(args)
	return err
}

func parseRunFlags(args []string) (*runFlags, error) {
	var f runFlags
	run := f.command()
	(&cobra.Command{Use: "longhaul"}).AddCommand(run) // for its full name in errors
	err := run.Flags().ParseAll(args, func(flag *pflag.Flag, value string) error {
		if strings.Contains(value, "$(") {
			if value = standIns[flag.Name]; value == "" {
				return nil
			}
		}
		return run.Flags().Set(flag.Name, value)
	})
	if err != nil {
		return nil, explainFlagError(run, err)
	}
	_, logErr := logging.New(f.process.log, io.Discard)
	return &f, cmp.Or(onlyFlags(run, run.Flags().Args()), f.proxy.check(), f.proxy.checkLimits(), logErr, f.options.Check())
}

// checkLimits repeats what proxy.Start would say.
func (p *proxyFlags) checkLimits() error {
	if p.memoryLimit != 0 && p.memoryLimit < inject.LeastMemory {
		return fmt.Errorf("--memory-limit: %s is too small: the least is %s", units.FormatSize(p.memoryLimit), units.FormatSize(inject.LeastMemory))
	}
	if p.maxFlows > mostFlows {
		return fmt.Errorf("--max-flows: the most is %d", mostFlows)
	}
	if p.loops < 0 || p.loops > mostLoops {
		return fmt.Errorf("--loops: it must be between 1 and %d", mostLoops)
	}
	return nil
}
