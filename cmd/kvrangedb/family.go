package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// family is the related stores of a device. It is what every verb of this file prints.
type family struct {
	Stores []relative `json:"stores"`
}

type relative struct {
	Name       string `json:"name"`
	From       string `json:"from,omitempty"`
	FromBytes  []byte `json:"from_base64,omitempty"`
	To         string `json:"to,omitempty"`
	ToBytes    []byte `json:"to_base64,omitempty"`
	Checkpoint bool   `json:"checkpoint"`
	keys       kvrangedb.KeyRange
}

func (f family) print(o *output) {
	for _, r := range f.Stores {
		kind := "store"
		if r.Checkpoint {
			kind = "checkpoint"
		}
		o.linef("%s %q: %v", kind, r.Name, r.keys)
	}
}

// changeFamily opens the store, calls change, and prints the stores that there then are.
func (a *app) changeFamily(opts kvrangedb.Options, change func(*kvrangedb.DB) error) error {
	var result family
	err := a.withStore(opts, func(db *kvrangedb.DB) error {
		if err := change(db); errors.Is(err, kvrangedb.ErrReadOnly) {
			return usagef("%v", err)
		} else if err != nil {
			return err
		}
		stores, err := db.Family()
		for _, s := range stores {
			r := relative{Name: s.Name, Checkpoint: s.Checkpoint, keys: s.Keys}
			r.From, r.FromBytes = textOrBytes(s.Keys.Start)
			r.To, r.ToBytes = textOrBytes(s.Keys.End)
			result.Stores = append(result.Stores, r)
		}
		return err
	})
	if err != nil {
		return err
	}
	return a.out.report(result)
}

func storesVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "stores LOCATION",
		Short:   "List a store's relatives and checkpoints",
		Long:    "List a store, and all that are related to it through splits, merges and checkpoints, with their keys.",
		Example: "  kvrangedb stores store",
	}
	return a.verb(cmd, 1, 1, func([]string) error {
		return a.changeFamily(forReading, func(*kvrangedb.DB) error { return nil })
	})
}

func splitVerb(a *app) *cobra.Command {
	given := operands{app: a}
	cmd := &cobra.Command{
		Use:   "split LOCATION KEY NAME",
		Short: "Split a shared store at a key",
		Long: `Move the keys from KEY on into a new store at the same location, which --name then picks, and
which has a writer of its own. No value is copied. The store must be a shared one.`,
		Example: "  kvrangedb split store m upper\n  kvrangedb scan store --name upper",
	}
	given.addFlags(cmd)
	return a.verb(cmd, 3, 3, func(args []string) error {
		key, err := given.parse(keyDatum, args[1])
		if err != nil {
			return err
		}
		return a.changeFamily(forChanging, func(db *kvrangedb.DB) error {
			if holds, err := fsstore.Holds(db); err != nil {
				return err
			} else if holds {
				return usagef("%q holds a file system, which cannot be split", displayName(args[0]))
			}
			return db.Split(a.ctx, key, args[2])
		})
	})
}

func mergeVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "merge LOCATION NAME",
		Short: "Merge a neighbouring store into this one",
		Long: `Take over the keys of the store NAME, whose keys must adjoin this store's. That store then no
longer exists. No value is copied.`,
		Example: "  kvrangedb merge store upper",
	}
	return a.verb(cmd, 2, 2, func(args []string) error {
		return a.changeFamily(forChanging, func(db *kvrangedb.DB) error { return db.Merge(a.ctx, args[1]) })
	})
}

func checkpointVerb(a *app) *cobra.Command {
	var drop bool
	cmd := &cobra.Command{
		Use:   "checkpoint LOCATION NAME",
		Short: "Make or drop a read-only checkpoint of a shared store",
		Long: `Keep what a shared store holds now under NAME, copying nothing. Read it with --name, or mount it.
Its space comes back when it is dropped.`,
		Example: "  kvrangedb checkpoint store monday\n  kvrangedb dump store --name monday\n  kvrangedb checkpoint store monday --drop",
	}
	cmd.Flags().BoolVar(&drop, "drop", false, "delete the checkpoint")
	return a.verb(cmd, 2, 2, func(args []string) error {
		return a.changeFamily(forChanging, func(db *kvrangedb.DB) error {
			if drop {
				return db.DropCheckpoint(a.ctx, args[1])
			}
			return db.Checkpoint(a.ctx, args[1])
		})
	})
}
