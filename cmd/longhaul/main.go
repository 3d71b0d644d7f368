// Command longhaul is a transparent TCP proxy for long, fat paths.
package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

func main() {
	if err := newRootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "longhaul:", err)
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "longhaul",
		Short:         "Fill long, fat paths from unmodified applications",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(newDemoCommand())
	root.AddCommand(newSoakCommand())
	root.AddCommand(newSimCommand())
	return root
}
