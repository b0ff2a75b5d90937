package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func checkVerb(a *app) *cobra.Command {
	c := checker{app: a}
	cmd := &cobra.Command{
		Use:   "check LOCATION",
		Short: "Verify a store, and repair or salvage it",
		Long: `Read a whole store, verify every checksum and reference, and name the damaged keys. If it holds a
file system, also verify that, and name the damaged paths. Only --repair changes the store.

--salvage copies all that can be read into a new store, even from one that no longer opens.
With both options it is the copy that is repaired.

The exit status is 5 if damage remains, or was left out of the copy.`,
		Example: `  kvrangedb check store
  kvrangedb check store --salvage rescued
  kvrangedb check store --repair`,
		SuggestFor: []string{"fsck", "verify", "repair", "salvage"},
	}
	cmd.Flags().StringVar(&c.salvageTo, "salvage", "", "copy what can be read into a new store at `DESTINATION`")
	cmd.Flags().BoolVar(&c.repair, "repair", false, "mend the file system; unreadable contents become holes")
	_ = cmd.MarkFlagDirname("salvage")
	return a.verb(cmd, 1, 1, func(args []string) error {
		if cmd.Flags().Changed("salvage") && (c.salvageTo == "" || c.salvageTo[0] == '-' && c.salvageTo != scheme.Stream) {
			return usagef(`--salvage needs a place for the copy, as in "--salvage rescued"`)
		}
		if err := c.run(); err != nil {
			return explain(args[0], err)
		}
		verdict := c.verdict()
		c.found.Sound = verdict == nil
		return errors.Join(verdict, a.out.report(&c.found))
	})
}

type checker struct {
	*app
	salvageTo string
	repair    bool

	found findings
	// opens is false if the store opened only for salvage.
	opens bool
}

func (c *checker) run() error {
	c.found.Damage = []damage{}
	opts := forReading
	if c.repair && c.salvageTo == "" {
		opts = forChanging
	}
	db, err := c.open(opts)
	if c.opens = err == nil; errors.Is(err, kvrangedb.ErrCorrupt) {
		c.found.addDamage(kvrangedb.Damage{Err: err})
		if db, err = openForSalvage(c.args[0], c.name); errors.Is(err, kvrangedb.ErrCorrupt) {
			return failf(exitDamage, "%q cannot be opened even for salvage: %v; restore it from a backup", displayName(c.args[0]), err)
		}
	}
	switch {
	case err != nil:
		return err
	case c.salvageTo != "":
		return c.salvage(db)
	}
	return useAndClose(db, func(db *kvrangedb.DB) error {
		// A repair removes damaged records, so it goes first: the store's check then shows what is left.
		if err := c.checkFileSystem(db, c.repair && c.opens); err != nil {
			return err
		}
		return withProgress("checking the store", func(t *tally) error {
			report, err := db.Check(c.ctx, t.set)
			c.found.addReport(report)
			return err
		})
	})
}

// openForSalvage goes round damage in the store, and in a directory's own files too.
func openForSalvage(location, name string) (*kvrangedb.DB, error) {
	if kind, address := scheme.Split(location); kind == scheme.Directory {
		if path, query, _ := strings.Cut(address, "?"); !strings.Contains(query, "salvage") {
			location = kind + ":" + path + "?salvage&" + query
		}
	}
	return kvrangedb.Open(location, &kvrangedb.Options{Name: name, ReadOnly: true, Salvage: true})
}

// salvage closes db.
func (c *checker) salvage(db *kvrangedb.DB) error {
	err := useAndClose(db, func(db *kvrangedb.DB) error {
		if err := checkDestination(c.args[0], c.salvageTo); err != nil {
			return err
		}
		return withProgress("salvaging", func(t *tally) error {
			report, err := db.Salvage(c.ctx, c.salvageTo, t.set)
			c.found.addReport(report)
			return explainCopy(c.salvageTo, err)
		})
	})
	if err != nil {
		return err
	}
	c.found.SalvagedTo = displayName(c.salvageTo)
	if db, err = kvrangedb.Open(c.salvageTo, &kvrangedb.Options{MustExist: true, ReadOnly: !c.repair}); err == nil {
		err = useAndClose(db, func(db *kvrangedb.DB) error { return c.checkFileSystem(db, c.repair) })
	}
	return explain(c.salvageTo, err)
}

func (c *checker) checkFileSystem(db *kvrangedb.DB, repair bool) error {
	err := withProgress("checking the file system", func(t *tally) error {
		if holds, err := fsstore.Holds(db); err != nil || !holds {
			return err
		}
		report, err := tablefs.Check(c.ctx, db, &tablefs.CheckOptions{Repair: repair, Progress: t.set})
		if err == nil {
			c.found.setFileSystem(report)
		}
		return err
	})
	if errors.Is(err, kvrangedb.ErrCorrupt) {
		c.found.addDamage(kvrangedb.Damage{Err: err})
		return nil
	}
	return err
}

// verdict is nil if all is well, and otherwise says what to do next.
func (c *checker) verdict() error {
	name, unrepaired := displayName(c.args[0]), c.found.FileSystem.unrepaired()
	switch {
	case len(c.found.Damage) == 0 && !unrepaired:
		return nil
	case c.salvageTo != "" && unrepaired && !c.repair:
		return failf(exitDamage, `%q is damaged, and the rest is now in %q; run "kvrangedb check --repair" on that`, name, c.found.SalvagedTo)
	case c.salvageTo != "" && !c.opens:
		return failf(exitDamage, "%q is damaged, and the rest is now in %q, where some keys may have earlier values; use that in its place", name, c.found.SalvagedTo)
	case c.salvageTo != "":
		return failf(exitDamage, "%q is damaged, and the rest is now in %q; use that in its place", name, c.found.SalvagedTo)
	case unrepaired && c.opens && !c.repair:
		return failf(exitDamage, "%q is damaged; mend it with --repair, or mend a copy with --salvage DESTINATION --repair", name)
	}
	return failf(exitDamage, "%q is damaged; copy the rest into a new store with --salvage DESTINATION", name)
}
