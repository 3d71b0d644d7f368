package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/longhaul-proxy/longhaul/internal/lab/bench"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

type benchFlags struct {
	bench.Selection
	list, markdown   bool
	from, json, plot string
}

func newBenchCommand() *cobra.Command {
	var b benchFlags
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure longhaul against stock and tuned kernels on emulated paths",
		Long: `Runs the kernel's TCP and the proxy's algorithms in turn over emulated paths, and
judges the project's speed targets as ratios within the run. Without flags it
runs what the targets need, in under 45 minutes.

It needs root and an otherwise idle machine, and runs in network namespaces of its
own. The exit status is 1 if a trial failed, but not if a target was missed.`,
		Example: `  sudo longhaul bench --json run.json --plot run.svg
  sudo longhaul bench --cases loss-1e-3,shallow --senders kernel-bbr-tuned,bbr --seeds 5
  longhaul bench --all --list
  longhaul bench --from run.json --markdown`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return b.run(cmd) },
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.BoolVar(&b.All, "all", false, "run the whole matrix of cases and senders")
	f.StringSliceVar(&b.Cases, "cases", nil, "run only the cases with these `names`; --all --list shows them")
	f.StringSliceVar(&b.Senders, "senders", nil, "run the senders with these `names`: kernel-cubic or kernel-bbr, either with -tuned, or an algorithm")
	f.IntVar(&b.Seeds, "seeds", 0, "`number` of trials of each (default 3; without --all, 1 for bulk transfers on lossless paths)")
	f.DurationVar(&b.Duration, "duration", 20*time.Second, "how long each bulk transfer runs")
	f.BoolVar(&b.list, "list", false, "show what would run and how long it would take")
	f.StringVar(&b.json, "json", "", "save the result to this `file`, after every trial")
	f.StringVar(&b.plot, "plot", "", "draw the goodputs in this .svg or .png `file`")
	f.BoolVar(&b.markdown, "markdown", false, "print the tables as Markdown")
	f.StringVar(&b.from, "from", "", "run nothing, and show the result saved in this `file`")
	for _, running := range []string{"all", "cases", "senders", "seeds", "duration", "list", "json"} {
		cmd.MarkFlagsMutuallyExclusive("from", running)
	}
	return cmd
}

func (b *benchFlags) run(cmd *cobra.Command) error {
	if b.plot != "" {
		if err := report.CheckPlotPath(b.plot); err != nil {
			return err
		}
	}
	result, err := b.result(cmd)
	if result == nil {
		return err
	}
	fmt.Fprint(cmd.OutOrStdout(), result.Text(b.markdown))
	if b.plot != "" {
		err = errors.Join(err, result.Plot(b.plot))
	}
	return errors.Join(err, result.Err())
}

// result is nil if there is nothing to show.
func (b *benchFlags) result(cmd *cobra.Command) (*bench.Result, error) {
	if b.from != "" {
		return bench.Load(b.from)
	}
	plan, err := b.Plan()
	if err != nil {
		return nil, err
	}
	length := fmt.Sprintf("%d trials, about %v\n", len(plan), plan.Estimate())
	if b.list {
		fmt.Fprint(cmd.OutOrStdout(), plan, length)
		return nil, nil
	}
	binary, err := os.Executable()
	if err != nil {
		return nil, err
	}
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	fmt.Fprint(cmd.ErrOrStderr(), length)
	return bench.Runner{Binary: binary, Progress: cmd.ErrOrStderr(), SaveTo: b.json}.Run(ctx, plan)
}
