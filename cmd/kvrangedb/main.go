// Command kvrangedb inspects and manages a store. docs/commands.md is its manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	_ "github.com/kvrangedb/kvr/cmd/internal/backends"
	"github.com/kvrangedb/kvr/cmd/internal/interrupt"
	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/kvrangedb"
)

const programName = "kvrangedb"

// version is set by the linker in a release.
var version string

// verbs lists the verbs in the order of the help.
var verbs = []func(*app) *cobra.Command{
	getVerb, putVerb, deleteVerb, scanVerb, dumpVerb, loadVerb,
	statsVerb, checkVerb, compactVerb, backupVerb, insertVerb, collapseVerb, deviceVerb,
	storesVerb, splitVerb, mergeVerb, checkpointVerb,
}

// app is what every verb works with.
type app struct {
	// ctx ends at the first signal. A verb then returns, and so closes its store.
	ctx     context.Context
	signals *interrupt.Watch
	out     *output
	// args is the verb's arguments, without its options.
	args []string
	cmd  *cobra.Command
	// name picks one of the stores at a location.
	name        string
	compression kvrangedb.Compression
	budget      budgetOption
}

func main() {
	signals := interrupt.Start(programName)
	a := &app{ctx: signals.Context(), signals: signals}
	a.out = newOutput(a.ctx, os.Stdout)
	root := newRoot(a)
	err := missingDash(root, os.Args[1:])
	if err == nil {
		err = root.Execute()
	}
	if flushErr := a.out.Flush(); err == nil {
		err = flushErr
	}
	status := statusOf(a.ctx, err)
	if err != nil && status != exitClosedPipe {
		fmt.Fprintf(os.Stderr, "%s: %s\n", programName, printable.Message(err))
	}
	os.Exit(int(status))
}

// notice tells the user what a verb is waiting for.
func notice(message string) { fmt.Fprintf(os.Stderr, "%s: %s\n", programName, printable.Line(message)) }

// holdExit is for a verb that has a store open for writing: a signal then ends the process only once that is closed.
func (a *app) holdExit() {
	const slow = 5 * time.Second
	a.signals.Hold()
	context.AfterFunc(a.ctx, func() { time.AfterFunc(slow, func() { notice("waiting for the store to close") }) })
}

const description = `Inspect and manage a KVRangeDB store.

LOCATION is a directory, or a device such as nvme:/dev/ng0n1. Only put and load make a
store that is missing. Verbs that only read change nothing, but check repairs what it can.

Exit status:
  0    success
  1    the key is absent
  2    bad arguments or input
  3    no store at the location
  4    the store is in use
  5    damage was found, or a device failed its test
  6    cannot write, or no permission: a full or read-only disk
  7    any other failure
  130  interrupted (128 plus the signal's number; 141 for a closed pipe)`

func newRoot(a *app) *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   programName + " VERB LOCATION [ARGS]",
		Short: "Inspect and manage a KVRangeDB store",
		Long:  description,
		Example: `  kvrangedb put store user/ada 1815
  kvrangedb scan store --prefix user/
  kvrangedb dump store > store.jsonl`,
		Version:                    version,
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
		DisableFlagsInUseLine:      true,
		// An unknown verb is the mistake to report, not its options.
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		Args:               cobra.ArbitraryArgs,
		RunE:               unknownVerb,
	}
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		root.Version = info.Main.Version
	}
	root.SetOut(a.out)
	root.SetFlagErrorFunc(badOption)
	root.PersistentFlags().BoolVar(&a.out.json, "json", false, "print the result as JSON")
	root.PersistentFlags().StringVar(&a.name, "name", "", "use the store or checkpoint that split or checkpoint gave this `NAME`")
	root.PersistentFlags().TextVar(&a.compression, "compression", kvrangedb.DefaultCompression,
		"compress the values that are written or moved at this `LEVEL`: default, none or best")
	root.PersistentFlags().Var(&a.budget, "memory", "keep the store's caches and buffers within `SIZE`, such as 64MiB")
	for _, verb := range verbs {
		root.AddCommand(verb(a))
	}
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "completion" {
			cmd.Args = cobra.ArbitraryArgs
			cmd.RunE = func(*cobra.Command, []string) error { return usagef("name a shell: bash, zsh, fish or powershell") }
			for _, shell := range cmd.Commands() {
				shell.Args = cobra.ArbitraryArgs
			}
		}
	}
	return root
}

// verb completes cmd, so that it calls run with between least and most arguments.
func (a *app) verb(cmd *cobra.Command, least, most int, run func(args []string) error) *cobra.Command {
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		a.cmd, a.args = cmd, args
		switch {
		case len(args) < least:
			return usagef("too few arguments; write %s", a.synopsis())
		case len(args) > most:
			return usagef("too many arguments; write %s, and quote any that has spaces", a.synopsis())
		}
		err := run(args)
		if errors.Is(err, context.Canceled) {
			return context.Cause(a.ctx)
		}
		return err
	}
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if words := strings.Fields(cmd.Use)[1:]; len(args) < len(words) {
			switch strings.Trim(words[len(args)], "[].") {
			case "LOCATION", "DESTINATION":
				return nil, cobra.ShellCompDirectiveFilterDirs
			case "FILE":
				return nil, cobra.ShellCompDirectiveDefault
			}
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

func (a *app) synopsis() string { return fmt.Sprintf(`"%s %s"`, programName, a.cmd.Use) }
