//go:build linux

// Command tablefs-mount mounts the file system in a store. Under the name mount.tablefs it is the helper of mount(8).
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	_ "github.com/kvrangedb/kvr/cmd/internal/backends"
	"github.com/kvrangedb/kvr/cmd/internal/interrupt"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
)

const programName = "tablefs-mount"

// version is set by the linker in a release.
var version string

func main() {
	err := newCommand(filepath.Base(os.Args[0])).Execute()
	if status, ok := errors.AsType[childFailure](err); ok {
		os.Exit(int(status))
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %s\n", programName, printable.Message(err))
		if signal, ok := errors.AsType[interrupt.Signal](err); ok {
			os.Exit(signal.Status())
		}
		os.Exit(1)
	}
}

// notice tells the caller what the command is waiting for.
func notice(message string) { fmt.Fprintf(os.Stderr, "%s: %s\n", programName, printable.Line(message)) }

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

const description = `Mount the TableFS in the store at LOCATION on the directory MOUNTPOINT, making both if they are missing.
LOCATION is a directory, or a device such as mem: or redis://HOST:PORT.

The command serves in the foreground until SIGINT, SIGTERM or umount, and then stores all writes. When mount(8)
runs it, it goes into the background once it is serving. It exits 1 if it cannot mount, or if a write may be lost.

Options for -o, separated by commas:
`

// An invocation is the command line, before the options for -o are parsed.
type invocation struct {
	isHelper                             bool
	optionLists                          []string
	background, foreground, fake, sloppy bool
	namespace                            string
	parentFD                             int
}

func (in *invocation) run(location, dir string) error {
	list := strings.Join(in.optionLists, ",")
	c := &config{location: location, dir: dir}
	if in.isHelper || !in.foreground && fromMountFuse(list) {
		c.assumeMount8()
	}
	if err := c.parseOptions(list, in.sloppy); err != nil || in.fake {
		return err
	}
	if in.namespace != "" {
		return enterNamespace(in.namespace, in.arguments(c))
	}
	goesBack := !in.foreground && !c.foreground && (in.background || c.background)
	if goesBack && !c.remount && in.parentFD == 0 {
		return startInBackground()
	}
	signals := interrupt.Start(programName)
	switch {
	case c.remount:
		return askToRemount(signals.Context(), c, list)
	case in.parentFD != 0:
		return serve(signals, c, newParent(in.parentFD, signals))
	}
	return serve(signals, c, foreground{})
}

// arguments returns the command line of the helper, less its namespace.
func (in *invocation) arguments(c *config) []string {
	return []string{
		os.Args[0], fmt.Sprint("--sloppy=", in.sloppy), "--options=" + strings.Join(in.optionLists, ","), "--", c.location, c.dir,
	}
}

func newCommand(invokedAs string) *cobra.Command {
	in := invocation{isHelper: strings.HasPrefix(invokedAs, "mount.")}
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
		RunE: func(_ *cobra.Command, args []string) error { return in.run(args[0], args[1]) },
	}
	cmd.CompletionOptions.HiddenDefaultCmd = true
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		return fmt.Errorf("%w; see \"%s --help\"", err, programName)
	})
	flags := cmd.Flags()
	flags.StringArrayVarP(&in.optionLists, "options", "o", nil, "mount `options`, before or after the arguments")
	flags.BoolVarP(&in.background, "background", "b", false, "return once the mount is serving")
	flags.IntVar(&in.parentFD, parentFlag, 0, "")
	_ = flags.MarkHidden(parentFlag)
	if !in.isHelper {
		flags.BoolVarP(&in.foreground, "foreground", "f", false, "stay in the foreground, whatever the options suggest")
		return cmd
	}
	flags.BoolVarP(&in.fake, "fake", "f", false, "check the options, and mount nothing")
	flags.BoolVarP(&in.sloppy, "sloppy", "s", false, "ignore unknown options")
	flags.StringVarP(&in.namespace, "namespace", "N", "", "mount in this mount `namespace`: a process ID or a file")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("types", "t", "", "ignored")
	return cmd
}
