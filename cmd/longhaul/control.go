package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/daemon"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

func newControlCommand() *cobra.Command {
	var (
		o       daemon.ControlOptions
		process processFlags
		values  string
	)
	cmd := &cobra.Command{
		Use:   "control --config FILE",
		Short: "Serve a policy file to a fleet of proxies over xDS",
		Long: `Serve a policy file to proxies that run with --xds. The file is reloaded when it
changes and on SIGHUP. The server keeps no state, so run as many as you like.

Unless --plaintext is given it needs a certificate, and one or more of
--client-ca, --token-file and --token-audience. A client must pass any one.

With --webhook it also gives Kubernetes pods the sidecar as they are created, and
--config may be left out. The Helm chart sets that up.
` + environmentHelp,
		Example: `  longhaul control --config policy.yaml --tls-cert cert.pem --tls-key key.pem --client-ca ca.pem
  longhaul control --config policy.yaml --listen 127.0.0.1:18000 --plaintext
  longhaul status --nodes     # which proxy holds which version`,
		Args:              onlyFlags,
		ValidArgsFunction: cobra.NoFileCompletions,
		PreRunE:           flagsFromEnvironment,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if o.Webhook != "" {
				if o.Sidecar, err = loadSidecar(values); err != nil {
					return fmt.Errorf("--webhook-values: %w", err)
				}
			}
			if o.Process, err = process.process(cmd); err != nil {
				return err
			}
			return daemon.Control(o)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&o.Config, "config", "", "policy `file`, in YAML or JSON")
	flags.StringVar(&o.Listen, "listen", ":18000", "`address` to serve xDS on")
	flags.BoolVar(&o.Auth.Plaintext, "plaintext", false, "serve anybody, without TLS")
	flags.StringVar(&o.Auth.CertFile, "tls-cert", "", "PEM `file` with the server's certificate")
	flags.StringVar(&o.Auth.KeyFile, "tls-key", "", "PEM `file` with that certificate's key")
	flags.StringVar(&o.Auth.ClientCAFile, "client-ca", "", "admit clients with a certificate under this PEM `file`")
	flags.StringVar(&o.Auth.TokenFile, "token-file", "", "admit clients with a bearer token from this `file`, one a line")
	flags.StringVar(&o.Auth.TokenAudience, "token-audience", "", "admit clients with a Kubernetes service-account token for this `audience`")
	flags.StringVar(&o.Webhook, "webhook", "", "`address` to serve the Kubernetes admission webhook on")
	flags.StringVar(&values, "webhook-values", "", "`file` that describes the sidecar, as the chart writes it")
	cmd.MarkFlagsRequiredTogether("webhook", "webhook-values")
	o.MemoryLimit = 512 << 20
	flags.Var((*units.SizeFlag)(&o.MemoryLimit), "memory-limit", "memory to stay within by collecting garbage sooner; 0 for no limit")
	process.register(cmd, controlAdmin)
	cobra.CheckErr(cmd.MarkFlagFilename("config", policyExtensions...))
	return cmd
}
