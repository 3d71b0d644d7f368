package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/daemon/policy"
	"github.com/longhaul-proxy/longhaul/internal/inject"
)

func newInjectCommand() *cobra.Command {
	var (
		sidecar = inject.Sidecar{CheckRun: checkRunFlags}
		caFile  string
		undo    bool
	)
	cmd := &cobra.Command{
		Use:   "inject (--image IMAGE [flags] [-- FLAGS OF RUN] | --undo)",
		Short: "Add the sidecar to Kubernetes manifests, or take it out",
		Long: `Read Kubernetes manifests, YAML or JSON, from standard input and write them to
standard output with the sidecar added to every workload.

A pod's routes come from its annotations longhaul/remote, longhaul/algorithm and
longhaul/split, else from --remote, --algorithm and --split, else from the
control plane at --xds.
Pods labelled longhaul/inject=disabled and hostNetwork pods get none, and lose
the one that they had.`,
		Example: `  longhaul inject --image registry.example.com/longhaul:0.2.0 --remote 10.8.0.0/16 <app.yaml | kubectl apply -f -
  longhaul inject --undo <injected.yaml | kubectl apply -f -`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if undo {
				if len(args) > 0 || cmd.Flags().NFlag() > 1 {
					return errors.New("--undo takes no other flag or argument; manifests are read from standard input")
				}
				return rewriteInput(cmd, inject.Undo, "the input holds no sidecar")
			}
			sidecar.ExtraArgs = args
			if caFile != "" {
				ca, err := os.ReadFile(caFile)
				if err != nil {
					return fmt.Errorf("--xds-ca: %w", err)
				}
				sidecar.Control.CA = strings.TrimSpace(string(ca))
			}
			if err := sidecar.Check(); err != nil { // before waiting for input
				if extra, ok := errors.AsType[inject.ExtraArgsError](err); ok {
					return fmt.Errorf("after --: %w", extra.Cause)
				}
				return err
			}
			rewrite := func(manifests []byte) (inject.Result, error) { return inject.Rewrite(manifests, sidecar) }
			return rewriteInput(cmd, rewrite, "the input holds no workload")
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&sidecar.Image, "image", "", "the longhaul `image`, as pushed to your registry")
	flags.StringArrayVar(&sidecar.Remotes, "remote", nil, "speed up connections with this `prefix` (repeatable)")
	flags.StringVar(&sidecar.Algorithm, "algorithm", "", "congestion control for those connections")
	flags.StringVar(&sidecar.Split, "split", "", "`when` to split them: auto (while they carry bulk; the default) or always")
	flags.StringVar(&sidecar.Control.Address, "xds", "", "the control plane's `host:port`")
	flags.StringVar(&caFile, "xds-ca", "", "`file` with the control plane's CA, which is copied into the manifests")
	flags.BoolVar(&undo, "undo", false, "take the sidecar out instead")
	completeWith(cmd, "algorithm", policy.AlgorithmNames()...)
	completeWith(cmd, "split", splitModes...)
	cmd.MarkFlagsOneRequired("image", "undo")
	cmd.MarkFlagsRequiredTogether("xds", "xds-ca")
	cmd.MarkFlagsMutuallyExclusive("xds", "remote")
	cmd.MarkFlagsMutuallyExclusive("xds", "algorithm")
	cmd.MarkFlagsMutuallyExclusive("xds", "split")
	return cmd
}

// rewriteInput prints nothing but the error, if there is one.
func rewriteInput(cmd *cobra.Command, rewrite func([]byte) (inject.Result, error), ifIdle string) error {
	manifests, err := io.ReadAll(cmd.InOrStdin())
	if err != nil {
		return fmt.Errorf("read standard input: %w", err)
	}
	result, err := rewrite(manifests)
	if err != nil {
		return err
	}
	for _, warning := range result.Warnings {
		cmd.PrintErrln("longhaul: warning:", warning)
	}
	for _, skipped := range result.Skipped {
		cmd.PrintErrln("longhaul: no sidecar for", skipped)
	}
	if result.Injected+result.Removed+len(result.Skipped) == 0 {
		cmd.PrintErrln("longhaul:", ifIdle)
	}
	_, err = cmd.OutOrStdout().Write(result.Manifests)
	return err
}
