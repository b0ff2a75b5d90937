package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/kvrangedb/kvr/experiments/internal/report"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/runner"
	"github.com/kvrangedb/kvr/experiments/internal/study"
)

// namedScales are the sizes that have a name.
var namedScales = map[string]float64{"tiny": 0.001, "quick": 0.03, "full": 1}

type runFlags struct {
	runner.Options
	scale, bytes, medium, outDir string
	details                      bool
}

func newRunCommand() *cobra.Command {
	var f runFlags
	long := "Run studies, write their results and report, and print their tables. The studies are:\n"
	for _, s := range study.All {
		long += fmt.Sprintf("\n  %-11s %s", s.Name, s.Summary)
	}
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run studies",
		Long:  long,
		Example: `  experiments run
  experiments run --study store --systems kvr-pk-pf,pebble --sizes 1000 --scale full --profile kvr-pk-pf
  experiments run --study large --scale full --bytes 40GiB --systems kvr-pk-pf,blobdb --repeats 1`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&f.Studies, "study", nil, "the studies to run (default all)")
	flags.StringSliceVar(&f.Systems, "systems", nil, "the systems to run (default all of each study)")
	flags.IntSliceVar(&f.ValueSizes, "sizes", nil, "the value sizes to run, such as 100, 1000 and 4000 (default all of each study)")
	flags.StringVar(&f.medium, "medium", "", "run only on the host's disk (host) or the drive model (model)")
	flags.StringVar(&f.scale, "scale", "quick", "tiny, quick, full, or a multiple of the full size")
	flags.DurationVar(&f.Phase, "phase", 0, "the length of a timed phase (default 2s at full size, and less below)")
	flags.IntVar(&f.Repeats, "repeats", 2, "how often to run each job")
	flags.Uint64Var(&f.Seed, "seed", 1, "the seed of keys and choices")
	flags.Float64Var(&f.Slowdown, "slowdown", 1, "multiplies the times of the drive model")
	flags.StringVar(&f.Tree, "tree", "", "the real tree for the file system studies (default the Go toolchain's)")
	flags.StringVar(&f.bytes, "bytes", "", "the size of the large study's keys and values, such as 40GiB")
	flags.StringVar(&f.Dir, "dir", os.TempDir(), "a directory on the disk to measure, for the jobs' data")
	flags.StringVar(&f.outDir, "out", "out", "the directory for results.json, report.html and profiles")
	flags.StringVar(&f.Profile, "profile", "", "write a CPU profile of each phase of this system")
	flags.BoolVar(&f.details, "details", false, detailsUsage)
	return cmd
}

func (f *runFlags) complete() (err error) {
	var known bool
	if f.Scale, known = namedScales[f.scale]; !known {
		f.Scale, _ = strconv.ParseFloat(f.scale, 64)
	}
	switch medium := results.Medium(f.medium); {
	case !(f.Scale > 0 && f.Scale <= 1000):
		return fmt.Errorf("--scale is %q: give tiny, quick, full, or a number above 0 and up to 1000", f.scale)
	case f.Repeats < 1 || f.Repeats > 1000:
		return errors.New("--repeats must be from 1 to 1000")
	case f.Phase < 0:
		return errors.New("--phase must not be negative")
	case !(f.Slowdown > 0 && f.Slowdown <= 1000):
		return errors.New("--slowdown must be above 0 and up to 1000")
	case medium == results.Host || medium == results.Model:
		f.Media = []results.Medium{medium}
	case medium != "":
		return fmt.Errorf("--medium is %q: give host or model", f.medium)
	}
	if f.Phase == 0 {
		f.Phase = min(max(time.Duration(f.Scale*float64(4*time.Second)), 5*time.Millisecond), 2*time.Second)
	}
	if f.bytes != "" {
		size, err := humanize.ParseBytes(f.bytes)
		if err != nil || size < 1<<20 || size > 1<<50 {
			return fmt.Errorf("--bytes is %q: give a size from 1MiB to 1PiB", f.bytes)
		}
		f.StoreBytes = int64(size)
	}
	if f.Tree, err = treeOrDefault(f.Tree); err != nil {
		return err
	}
	if err := checkDirectory("dir", f.Dir); err != nil {
		return err
	}
	f.Out, f.ProfileDir = filepath.Join(f.outDir, "results.json"), f.outDir
	return os.MkdirAll(f.outDir, 0o755)
}

func checkDirectory(flag, dir string) error {
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return fmt.Errorf("--%s is %q, which is not a directory", flag, dir)
	}
	return nil
}

// treeOrDefault returns the tree that the user named, or else the Go toolchain's.
func treeOrDefault(tree string) (string, error) {
	if tree == "" {
		root, err := exec.Command("go", "env", "GOROOT").Output()
		if err != nil {
			return "", fmt.Errorf("cannot find the Go toolchain's tree, so name one with --tree: %w", err)
		}
		tree = strings.TrimSpace(string(root))
	}
	return tree, checkDirectory("tree", tree)
}

func (f *runFlags) run(cmd *cobra.Command) error {
	if err := f.complete(); err != nil {
		return err
	}
	file, err := runJobs(cmd, f.Options)
	if file == nil {
		return err
	}
	return errors.Join(publish(cmd, report.New(file), f.outDir, f.details), err)
}

// runJobs shows progress, and counts a failed job as an error. The results are nil if nothing was run.
func runJobs(cmd *cobra.Command, opts runner.Options) (*results.File, error) {
	opts.Progress = cmd.ErrOrStderr()
	opts.Terminal = opts.Progress == os.Stderr && term.IsTerminal(int(os.Stderr.Fd()))
	file, err := runner.Run(cmd.Context(), opts)
	if file != nil && len(file.Failures) > 0 {
		err = errors.Join(err, fmt.Errorf("%d jobs failed:\n%s", len(file.Failures), strings.Join(file.Failures, "\n")))
	}
	return file, err
}
