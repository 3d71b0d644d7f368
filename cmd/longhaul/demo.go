package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/config"
	"github.com/longhaul-proxy/longhaul/internal/lab"
	"github.com/longhaul-proxy/longhaul/internal/lab/demo"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

func newDemoCommand() *cobra.Command {
	c := demo.Config{Rate: 1000 * lab.Mbit}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Compare the kernel's TCP with longhaul on an emulated path",
		Long: `Sends from one ordinary socket to another over an emulated WAN, with a stock
kernel, with a tuned one, and through the proxy with each algorithm. Each makes one
long transfer and then sends objects on new connections. Every byte is checked.

It needs root, and runs in network namespaces of its own that end with it.`,
		Example: "  sudo longhaul demo --rtt 200ms --loss 1e-4 --algorithms stcp,bbr",
		Args:    cobra.NoArgs,
		RunE: inLab(func(ctx context.Context, binary string, out io.Writer) error {
			c.Binary = binary
			return demo.Run(ctx, c, out)
		}),
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.Var((*units.RateFlag)(&c.Rate), "rate", "the path's bottleneck")
	f.DurationVar(&c.RTT, "rtt", 100*time.Millisecond, "the path's round-trip time")
	f.IntVar(&c.Queue, "queue", 2000, "the bottleneck's queue, in packets")
	f.Float64Var(&c.Loss, "loss", 1e-5, "the probability that a packet is lost")
	f.Float64Var(&c.Reorder, "reorder", 0, "the probability that a packet arrives 2ms late")
	f.Uint64Var(&c.Seed, "seed", 1, "decides which packets are lost or late")
	f.StringSliceVar(&c.Algorithms, "algorithms", []string{config.AutoAlgorithm}, "the proxy's algorithms to try")
	f.DurationVar(&c.Duration, "duration", 12*time.Second, "how long each transfer runs")
	return cmd
}

// inLab adapts a command that starts this executable as its proxy, and ends on Ctrl-C.
func inLab(run func(ctx context.Context, binary string, out io.Writer) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		binary, err := os.Executable()
		if err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		return run(ctx, binary, cmd.OutOrStdout())
	}
}
