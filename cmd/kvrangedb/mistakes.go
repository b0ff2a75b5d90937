package main

import (
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

func unknownVerb(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return usagef(`name a verb, as in "%s scan LOCATION"; "%[1]s --help" lists them`, programName)
	}
	if len(args) > 1 {
		if verb, _, err := root.Find(args[1:2]); err == nil && verb != root {
			return usagef(`the verb comes first: write "%s %s"`, programName, verb.Use)
		}
	}
	if similar := root.SuggestionsFor(args[0]); len(similar) > 0 && args[0] != "" {
		return usagef("unknown verb %q; did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return usagef(`unknown verb %q; "%s --help" lists them`, args[0], programName)
}

func badOption(cmd *cobra.Command, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return usagef(`%v; see "%s --help"`, err, cmd.CommandPath())
	}
	var known []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { known = append(known, "--"+f.Name) })
	typed := "--" + unknown.GetSpecifiedName()
	if letters := unknown.GetSpecifiedShortnames(); letters != "" {
		typed = "-" + letters
	}
	return usagef(`unknown option %q; %s has %s, and an argument that starts with "-" goes after "--"`,
		typed, cmd.Name(), strings.Join(known, ", "))
}

// missingDash reports a long option with one dash, since -prefix=a would be read as -p refix=a.
func missingDash(root *cobra.Command, args []string) error {
	cmd, _, err := root.Find(args)
	if err != nil {
		return usagef("%v", err)
	}
	for _, arg := range args {
		if arg == "--" {
			break
		}
		word, _, _ := strings.Cut(arg, "=")
		if name, ok := strings.CutPrefix(word, "-"); ok && cmd.Flag(name) != nil {
			return usagef("%q needs two dashes: write -%[1]s", word)
		}
	}
	return nil
}

// misplacedStore reports a later argument that is a store's directory. It opens nothing but directories, since such
// an argument may be any key or value.
func (a *app) misplacedStore() error {
	for _, arg := range a.args[1:] {
		if isStoreDir(arg) {
			return usagef("%q is a store and %q is not; name the store first, as in %s", arg, displayName(a.args[0]), a.synopsis())
		}
	}
	return nil
}

func isStoreDir(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return false
	}
	dev, err := simkv.OpenDir(path, simkv.Config{}, device.OpenReadOnly)
	if err == nil {
		dev.Close()
	}
	return err == nil || errors.Is(err, device.ErrLocked)
}

// checkLocation refuses what would open, or be made, though it is not what the user meant.
func checkLocation(location string) error {
	if err := scheme.CheckTyping(location); err != nil {
		return usagef("%v: %v", device.ErrLocation, err)
	}
	if dir, ok := mounttab.StoreDir(location); ok {
		if mount, err := mounttab.At(dir); err == nil && mount.IsTableFS() {
			return usagef("%q is a mount point; unmount it, and name its store, which was at %q", location, mount.Source)
		}
	}
	return nil
}

// displayName is a location as messages show it: without a password.
func displayName(location string) string {
	if scheme.IsPath(location) {
		return location
	}
	return mounttab.Source(location)
}
