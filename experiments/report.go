package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/experiments/internal/report"
	"github.com/kvrangedb/kvr/experiments/internal/results"
)

func newReportCommand() *cobra.Command {
	var outDir, chartDir string
	var details bool
	cmd := &cobra.Command{
		Use:   "report RESULTS.json...",
		Short: "Draw the results of one or more runs, and print their tables as Markdown",
		Long: "Draw the results of one or more runs, and print their tables as Markdown.\n" +
			"Where runs have the same study, medium and value size, the last one named stands.",
		Example: "  experiments report out/results.json --charts ../docs/charts > tables.md",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) error {
			files := make([]*results.File, len(paths))
			for i, path := range paths {
				var err error
				if files[i], err = results.Read(path); err != nil {
					return err
				}
			}
			r := report.New(files...)
			if chartDir != "" {
				if err := r.Charts(chartDir); err != nil {
					return err
				}
			}
			return publish(cmd, r, outDir, details)
		},
	}
	cmd.Flags().StringVar(&outDir, "out", "out", "the directory for report.html")
	cmd.Flags().StringVar(&chartDir, "charts", "", "also write each chart as an SVG file in this directory")
	cmd.Flags().BoolVar(&details, "details", false, detailsUsage)
	return cmd
}

const detailsUsage = "also print every figure of every phase"

// publish prints the tables, and writes the page in dir.
func publish(cmd *cobra.Command, r *report.Report, dir string, details bool) error {
	page := filepath.Join(dir, "report.html")
	if err := errors.Join(r.Markdown(cmd.OutOrStdout(), details), os.MkdirAll(dir, 0o755), r.HTML(page)); err != nil {
		return err
	}
	_, err := fmt.Fprintln(cmd.ErrOrStderr(), "The report is", page)
	return err
}
