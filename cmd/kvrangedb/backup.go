package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
	"github.com/kvrangedb/kvr/kvrangedb"
)

type copied struct {
	Keys int64 `json:"keys"`
	to   string
}

func (c copied) print(o *output) { o.linef("copied %s to %q", countText(c.Keys, "key"), c.to) }

func backupVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup LOCATION DESTINATION",
		Short: "Copy a store, as it is at one moment, into a new one",
		Long: `Copy a store, as it is at one moment, into a new one at any location. The copy is an ordinary
store. One that was interrupted does not open: run the same command again.

The store may be mounted, and LOCATION may be its mount point. The mount then writes the copy.`,
		Example: `  kvrangedb backup store /backups/monday
  kvrangedb backup /mnt/files /backups/files`,
		SuggestFor: []string{"copy", "cp"},
	}
	return a.verb(cmd, 2, 2, func(args []string) error {
		destination := args[1]
		result := copied{to: displayName(destination)}
		err := a.withManaged(forReading, func(store managed) error {
			if err := checkDestination(args[0], destination); err != nil {
				return err
			}
			return withProgress("copying", func(t *tally) error {
				err := store.Backup(a.ctx, destination, t.set)
				result.Keys = t.done.Load()
				return explainCopy(destination, err)
			})
		})
		if err != nil {
			return err
		}
		return a.out.report(result)
	})
}

// checkDestination refuses a place for a copy before anything is written there.
func checkDestination(source, destination string) error {
	if scheme.Of(destination) == "mem" {
		return usagef("a copy in mem: would be gone when it is closed; name a new directory")
	}
	// A mounted store goes by two names.
	from, _ := mounttab.StoreDir(source)
	mount, err := mounttab.At(from)
	if err != nil || !mount.IsTableFS() {
		mount, _ = mounttab.Of(source)
	}
	to, _ := mounttab.StoreDir(destination)
	for _, dir := range []string{from, mount.Source, mount.Dir} {
		if dir != "" && strings.HasPrefix(to+"/", dir+"/") {
			return usagef("the copy %q would be inside what it copies; name a new directory outside it", destination)
		}
	}
	if err := checkLocation(destination); err != nil {
		return err
	}
	db, err := kvrangedb.Open(destination, &forReading)
	switch {
	case err == nil:
		db.Close()
		return usagef("%q already holds a store; name a new directory, or remove that one", displayName(destination))
	case errors.Is(err, kvrangedb.ErrNoStore), errors.Is(err, kvrangedb.ErrIncompatible): // perhaps an unfinished copy
		return nil
	}
	return explain(destination, err)
}

// explainCopy blames the destination for what only it can cause.
func explainCopy(destination string, err error) error {
	switch s, _ := classify(err); s {
	case exitCannotWrite, exitNoStore, exitInUse:
		return explain(destination, err)
	}
	return err
}
