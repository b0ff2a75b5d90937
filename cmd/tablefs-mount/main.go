//go:build linux

// Command tablefs-mount mounts the file system in a store. Under the name mount.tablefs it is the helper of mount(8).
package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	_ "github.com/kvrangedb/kvr/cmd/internal/backends"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
)

const programName = "tablefs-mount"

// version is set by the linker in a release.
var version string

func main() {
	if err := newCommand(filepath.Base(os.Args[0])).Execute(); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", programName, printable.Message(err))
		os.Exit(1)
	}
}

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

const description = `Mount the TableFS in the store at LOCATION on the directory MOUNTPOINT, making both if they are missing.
LOCATION is a directory, or a device such as mem: or redis://HOST:PORT.

The command serves in the foreground until SIGINT, SIGTERM or umount, and then stores all writes. When mount(8)
runs it, it goes into the background once it is serving.

Options for -o, separated by commas:
`

func newCommand(invokedAs string) *cobra.Command {
	var (
		cfg                          config
		optionLists                  []string
		background, foreground, fake bool
		sloppy                       bool
		readyFD                      int
	)
	isHelper := strings.HasPrefix(invokedAs, "mount.")
	cmd := &cobra.Command{
		Use:           programName + " [flags] LOCATION MOUNTPOINT",
		Short:         "Mount the file system in a KVRangeDB store",
		Long:          description + optionHelp(),
		Example:       "  tablefs-mount store mnt\n  tablefs-mount -b -o ro,allow_other /var/lib/store /mnt/files",
		Version:       buildVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 || args[0] == "" || args[1] == "" {
				return fmt.Errorf("name a store and a mount point, as in \"%s store mnt\"; quote paths that have spaces", programName)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg.location, cfg.dir = args[0], args[1]
			if err := cfg.parseOptions(strings.Join(optionLists, ","), sloppy); err != nil || fake {
				return err
			}
			switch {
			case readyFD != 0:
				return serveForParent(cmd.Context(), &cfg, os.NewFile(uintptr(readyFD), "ready"))
			case !foreground && !cfg.foreground && (background || isHelper || cfg.background):
				return startInBackground()
			}
			return serve(cmd.Context(), &cfg, os.Stderr, func() {})
		},
	}
	cmd.CompletionOptions.HiddenDefaultCmd = true
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, programName)
	})
	flags := cmd.Flags()
	flags.StringArrayVarP(&optionLists, "options", "o", nil, "mount `options`, before or after the arguments")
	flags.BoolVarP(&background, "background", "b", false, "return once the mount is serving")
	flags.IntVar(&readyFD, readyFlag, 0, "")
	_ = flags.MarkHidden(readyFlag)
	if !isHelper {
		flags.BoolVarP(&foreground, "foreground", "f", false, "stay in the foreground, whatever the options suggest")
		return cmd
	}
	flags.BoolVarP(&fake, "fake", "f", false, "check the options, and mount nothing")
	flags.BoolVarP(&sloppy, "sloppy", "s", false, "ignore unknown options")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("types", "t", "", "ignored")
	return cmd
}
