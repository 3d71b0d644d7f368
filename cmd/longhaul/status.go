package main

import (
	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/daemon/status"
)

func newStatusCommand() *cobra.Command {
	var o status.Options
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List live flows and say what limits each",
		Long: `List the flows of the proxy in this network namespace, and say what limits each.
CWND and DWND are in segments. RATE is the latest delivery rate towards the peer.
The first line names the policy, or says why there is none. While the proxy waits
for its first one (--xds-wait) the command fails, as a sidecar's startup probe.
` + environmentHelp,
		Example: `  longhaul status --watch
  longhaul status --json
  kubectl exec POD -c longhaul -- longhaul status
  longhaul status --nodes     # beside "longhaul control"`,
		Args:              onlyFlags,
		ValidArgsFunction: cobra.NoFileCompletions,
		PreRunE:           flagsFromEnvironment,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.Nodes && !cmd.Flags().Changed("admin") {
				o.Admin = controlAdmin
			}
			return status.Show(cmd.Context(), cmd.OutOrStdout(), o)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Admin, "admin", runAdmin, "`address` to ask; with --nodes the default is "+controlAdmin)
	flags.BoolVarP(&o.Watch, "watch", "w", false, "refresh every second")
	flags.BoolVar(&o.JSON, "json", false, "write JSON; with --watch, one array a line")
	flags.BoolVar(&o.Nodes, "nodes", false, `list the proxies connected to "longhaul control" instead`)
	return cmd
}
