// Command longhaul is a transparent TCP proxy for long, fat paths.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/daemon"
)

func main() {
	if err := newRootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "longhaul:", err)
		os.Exit(daemon.ReportFailure(err))
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "longhaul",
		Short: "Fill long, fat paths from unmodified applications",
		Long: `longhaul is a transparent TCP proxy. It takes over the connections that you
choose and carries them across the WAN with high-speed congestion control.
Neither end changes.`,
		Example: `  longhaul demo                         # see the effect on an emulated path
  longhaul run --remote 10.8.0.0/16     # carry connections with that network
  longhaul status                       # see what limits each of them`,
		Version:       programVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return daemon.BadSettings(explainFlagError(cmd, err)) })
	root.AddCommand(newRunCommand(), newCheckCommand(), newStatusCommand(), newControlCommand(), newVersionCommand())
	root.AddCommand(newDemoCommand())
	root.AddCommand(newSoakCommand())
	root.AddCommand(newSimCommand())
	root.AddCommand(newBenchCommand())
	root.AddCommand(newInjectCommand(), newDoctorCommand(), newPreStopCommand(), newPreflightCommand())
	return root
}
