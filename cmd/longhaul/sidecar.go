package main

import (
	"fmt"
	"os"
	"os/exec"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/longhaul-proxy/longhaul/internal/daemon"
)

// restartsFlag is how the supervisor marks its child.
const restartsFlag = "restarts-so-far"

// sidecarFlags make "longhaul run" two processes: a supervisor and the proxy.
type sidecarFlags struct {
	enabled bool
	// restarts is negative but in the supervisor's child.
	restarts int
}

func (f *sidecarFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.enabled, "sidecar", false, "in a pod: restart the proxy if it fails, and count --drain-timeout from the start of the grace period")
	flags.IntVar(&f.restarts, restartsFlag, -1, "")
	cobra.CheckErr(flags.MarkHidden(restartsFlag))
}

func (f *sidecarFlags) supervises() bool { return f.enabled && f.restarts < 0 }

// supervisor returns nil if this process has none.
func (f *sidecarFlags) supervisor() *daemon.Supervisor {
	if f.restarts < 0 {
		return nil
	}
	return &daemon.Supervisor{Reports: os.Stdout, Restarts: f.restarts, Pod: daemon.ThisPod}
}

// supervise runs this command line again, as the proxy.
func supervise(process daemon.Process) error {
	program, err := os.Executable()
	if err != nil {
		return err
	}
	return daemon.Supervise(daemon.SuperviseOptions{Process: process, Pod: daemon.ThisPod, Command: func(restarts int) *exec.Cmd {
		child := exec.Command(program, os.Args[1:]...)
		child.Env = append(os.Environ(), fmt.Sprint(variableOf(restartsFlag), "=", restarts))
		child.Stderr = os.Stderr
		return child
	}})
}

func newPreStopCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "prestop",
		Short:  "Tell the sidecar that its pod's grace period has begun",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE:   func(*cobra.Command, []string) error { return daemon.ThisPod.MarkGrace() },
	}
}
