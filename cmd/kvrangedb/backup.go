package main

import (
	"errors"
	"slices"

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
	for _, member := range scheme.Members(destination) {
		if member == scheme.Stream {
			return usagef(`a copy cannot go to a stream: name a new directory (./- for one called "-"), or stream the records with dump`)
		}
		if scheme.Of(member) == "mem" {
			return usagef("a copy in mem: would be gone when it is closed; name a new directory")
		}
	}
	// A mounted store has another name too, which its server looks out for.
	for _, to := range mounttab.StoreDirs(destination) {
		if slices.ContainsFunc(mounttab.StoreDirs(source), func(from string) bool { return mounttab.Within(to, from) }) {
			return usagef("the copy %q would be inside what it copies; name a new directory outside it", displayName(destination))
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
