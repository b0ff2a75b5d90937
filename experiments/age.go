package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/report"
	"github.com/kvrangedb/kvr/experiments/internal/runner"
	"github.com/kvrangedb/kvr/experiments/internal/study"
)

const minEntries, maxEntries = 200, 100_000_000

func newAgeCommand() *cobra.Command {
	opts := runner.Options{Studies: []string{study.Directory}, Dir: os.TempDir()}
	var entries int
	cmd := &cobra.Command{
		Use:   "age DIRECTORY...",
		Short: "Age the same tree in each directory, and compare find and ls -lR, fresh and aged",
		Long: `Make the same tree of empty files in a new subdirectory of each DIRECTORY, and time the real find and ls -lR.
Then age it by three rounds of removing, changing and creating files, and time them again. The directories
take turns, and the trees are removed at the end.

The kernel's caches stay warm, unless the command of --before empties them or mounts the directory anew.`,
		Example: `  experiments age /mnt/tablefs /var/tmp
  experiments age /mnt/a /mnt/b --before 'umount "$1" && mount "$1"'`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, dirs []string) (err error) {
			if entries < minEntries || entries > maxEntries {
				return fmt.Errorf("--entries must be from %d to %d", minEntries, maxEntries)
			}
			opts.Scale, opts.Repeats = float64(entries)/study.DirectoryEntries, 1
			if opts.Targets, err = writableDirectories(dirs); err != nil {
				return err
			}
			if opts.Tree, err = treeOrDefault(opts.Tree); err != nil {
				return err
			}
			file, err := runJobs(cmd, opts)
			if file == nil {
				return err
			}
			return errors.Join(err, report.Aging(cmd.OutOrStdout(), file))
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&entries, "entries", study.DirectoryEntries, "the number of files and directories")
	flags.StringVar(&opts.Tree, "tree", "", "the real tree whose shape is copied (default the Go toolchain's)")
	flags.StringVar(&opts.BeforeListing, "before", "", "a shell command to run before each listing, with the directory as $1")
	flags.Uint64Var(&opts.Seed, "seed", 1, "the seed of the changes")
	return cmd
}

// writableDirectories returns the absolute paths of dirs, if a tree can be made in each.
func writableDirectories(dirs []string) (paths []string, err error) {
	for _, dir := range dirs {
		path, err := filepath.Abs(dir)
		if err == nil {
			err = unix.Access(path+"/.", unix.W_OK)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot make a tree in %q: %w", path, err)
		}
		if slices.Contains(paths, path) {
			return nil, fmt.Errorf("%q is named twice", path)
		}
		paths = append(paths, path)
	}
	return paths, nil
}
