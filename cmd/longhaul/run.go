package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/daemon"
	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/internal/units"
	"github.com/longhaul-proxy/longhaul/proxy"
)

var (
	attachModes = []string{"auto", "tcx", "cls_bpf"}
	splitModes  = []string{string(config.SplitAuto), string(config.SplitAlways)}
)

// proxyFlags go to the proxy unchanged.
type proxyFlags struct {
	interfaces  []string
	memoryLimit cc.Bytes
	maxFlows    int
	loops       int
	attach      string
	split       string
}

// runFlags are all those of "longhaul run".
type runFlags struct {
	options daemon.RunOptions
	proxy   proxyFlags
	process processFlags
	sidecar sidecarFlags
}

func newRunCommand() *cobra.Command { return new(runFlags).command() }

func (f *runFlags) command() *cobra.Command {
	o, p := &f.options, &f.proxy
	cmd := &cobra.Command{
		Use:   "run (--remote CIDR | --config FILE | --xds HOST:PORT)",
		Short: "Carry matching TCP connections across the WAN",
		Long: `Carry the TCP connections that match a route, whichever end makes them. All other
traffic is left alone. It needs CAP_NET_ADMIN, CAP_BPF and /dev/net/tun.

A policy file is reloaded when it changes and on SIGHUP. With --xds, --config or
--remote is the fallback until there is a policy from the server.

On SIGTERM or SIGINT every flow goes back to the kernel, once what was
acknowledged on it is delivered. A second signal ends that wait.
The exit status is 3 if flows had to be reset.
` + environmentHelp,
		Example: `  longhaul run --remote 10.8.0.0/16
  longhaul run --remote 10.8.0.0/16 --remote fd00:8::/48 --algorithm hstcp
  longhaul run --config /etc/longhaul/policy.yaml --interface wg0
  longhaul run --xds control.example:18000 --xds-ca ca.pem --xds-token-file token --node-label region=eu`,
		Args:              onlyFlags,
		ValidArgsFunction: cobra.NoFileCompletions,
		PreRunE:           flagsFromEnvironment,
		RunE:              func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&o.Remotes, "remote", nil, "carry connections whose far end is in this `CIDR` (repeatable)")
	flags.StringVar(&o.Algorithm, "algorithm", "", fmt.Sprintf("`name` of the congestion control for --remote: %s (default %s)",
		strings.Join(policy.AlgorithmNames(), ", "), config.AutoAlgorithm))
	flags.StringVar(&p.split, "split", "auto", "`when` to split, on routes that do not say: auto (while a connection carries bulk) or always")
	flags.StringVar(&o.Config, "config", "", "policy `file`, in YAML or JSON")
	interfaceFlag(cmd, &p.interfaces)
	flags.StringVar(&o.StateDir, "state-dir", "/var/lib/longhaul", "`directory` for what must outlast a restart; \"\" for none")
	flags.Var((*units.SizeFlag)(&p.memoryLimit), "memory-limit", "memory to stay within, such as 1GiB (default: from the cgroup, or 512MiB)")
	flags.IntVar(&p.maxFlows, "max-flows", 0, "`number` of flows beyond which connections go direct (default 65536)")
	flags.IntVar(&p.loops, "loops", 0, "`number` of loops that share the flows, each using up to a core (default: from the CPU limit)")
	flags.DurationVar(&o.DrainTimeout, "drain-timeout", 30*time.Second, "how long acknowledged bytes may take to be delivered after a signal")
	flags.StringVar(&p.attach, "attach", "auto", "`hook` for capture: tcx, cls_bpf or auto")
	f.sidecar.register(flags)
	f.process.register(cmd, runAdmin)
	flags.BoolVar(&o.LogFlows, "log-flows", false, "log a line for each flow that closes")
	registerXDSFlags(flags, &o.Sources)
	completeWith(cmd, "algorithm", policy.AlgorithmNames()...)
	completeWith(cmd, "split", splitModes...)
	completeWith(cmd, "attach", attachModes...)
	cobra.CheckErr(errors.Join(cmd.MarkFlagFilename("config", policyExtensions...), cmd.MarkFlagDirname("state-dir")))
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command) (err error) {
	o := f.options
	if o.Process, err = f.process.process(cmd); err != nil {
		return err
	}
	if f.sidecar.supervises() {
		return supervise(o.Process)
	}
	o.Supervisor = f.sidecar.supervisor()
	defer func() { o.Supervisor.ReportFailure(err) }()
	if err := f.proxy.check(); err != nil {
		return daemon.BadSettings(err)
	}
	o.StateDirRequired = cmd.Flags().Changed("state-dir")
	o.Start = func(stateDir string, onClose func(proxy.Flow, error)) (daemon.DataPath, error) {
		return startProxy(f.proxy, stateDir, o.Log, onClose)
	}
	return daemon.Run(o)
}

func registerXDSFlags(flags *pflag.FlagSet, s *daemon.Sources) {
	flags.StringVar(&s.XDS, "xds", "", "take the policy from the xDS server at this `address`, HOST:PORT or unix:PATH")
	flags.BoolVar(&s.XDSAuth.Plaintext, "xds-plaintext", false, "connect to it without TLS")
	flags.StringVar(&s.XDSAuth.CAFile, "xds-ca", "", "PEM `file` to verify it against (default: the system's roots)")
	flags.StringVar(&s.XDSAuth.CAPEM, "xds-ca-pem", "", "the same as PEM `text`, for an environment variable")
	flags.StringVar(&s.XDSAuth.ServerName, "xds-server-name", "", "`name` to expect in its certificate (default: the host of --xds)")
	flags.StringVar(&s.XDSAuth.CertFile, "xds-cert", "", "PEM `file` with a client certificate")
	flags.StringVar(&s.XDSAuth.KeyFile, "xds-key", "", "PEM `file` with that certificate's key")
	flags.StringVar(&s.XDSAuth.TokenFile, "xds-token-file", "", "`file` with a bearer token")
	flags.DurationVar(&s.XDSWait, "xds-wait", 2*time.Second, "how long /readyz waits for a first policy")
	flags.StringVar(&s.NodeID, "node-id", "", "this proxy's `name` to the xDS server (default: the host name)")
	flags.StringVar(&s.NodeCluster, "node-cluster", "", "`name` of the group that other xDS servers choose its resources by (default longhaul)")
	flags.Var((*pairsFlag)(&s.Labels), "node-label", `label that a route's "nodes" may select (repeatable)`)
	flags.Var((*pairsFlag)(&s.Metadata), "node-metadata", "node metadata for other xDS servers (repeatable)")
}

func (p *proxyFlags) check() (err error) {
	p.interfaces = policy.Words(p.interfaces)
	if p.maxFlows < 0 {
		return errors.New("--max-flows must not be negative")
	}
	if p.split, err = units.Choice(p.split, splitModes...); err != nil {
		return fmt.Errorf("--split: %w", err)
	}
	if p.attach, err = units.Choice(p.attach, attachModes...); err != nil {
		return fmt.Errorf("--attach: %w", err)
	}
	return nil
}
