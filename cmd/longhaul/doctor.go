package main

import (
	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/doctor"
)

func newDoctorCommand() *cobra.Command {
	var interfaces []string
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check that the proxy can run here",
		Long: `Check the kernel, capabilities, TUN device and interfaces, and say how to mend
what is missing. Nothing is changed, and a running proxy is not disturbed.
The exit status is 1 if the proxy could not start.`,
		Example: "  sudo longhaul doctor --interface wg0",
		Args:    cobra.NoArgs,
		PreRunE: flagsFromEnvironment,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return doctor.Report(cmd.OutOrStdout(), doctor.Examine(interfaces))
		},
	}
	cmd.Flags().StringSliceVar(&interfaces, "interface", nil, "`name` of a WAN interface (repeatable; default: those of the default routes)")
	return cmd
}
