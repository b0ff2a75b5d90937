// Command experiments reruns the evaluation of the KVRangeDB paper beside present-day engines, and draws the
// results. See docs/experiments.md.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/experiments/internal/runner"
)

func main() {
	if status, isChild := runner.RunChild(); isChild {
		os.Exit(status)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := newCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		os.Exit(1)
	}
}

func newCommand() *cobra.Command {
	root := &cobra.Command{
		Use:               "experiments",
		Short:             "Measure KVRangeDB and TableFS beside the paper's baselines and today's engines",
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	root.AddCommand(newRunCommand(), newAgeCommand(), newReportCommand())
	return root
}
