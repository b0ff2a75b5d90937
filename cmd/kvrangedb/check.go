package main

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/control"
	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/internal/base/scheme"
	"github.com/kvrangedb/kvr/internal/fs/fsstore"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// mountedRate is the default bound on a check of a mounted store, which has other work to do.
const mountedRate = 64 << 20

func checkVerb(a *app) *cobra.Command {
	c := checker{app: a}
	cmd := &cobra.Command{
		Use:   "check LOCATION",
		Short: "Verify a store, and repair or salvage it",
		Long: `Read a whole store, verify every checksum and reference, and name the damaged keys, or the paths if it
holds a file system. Damaged records that have a second copy, or can be made again, are repaired.
A sound store is not changed.

The store may be mounted, and LOCATION may be its mount point. If it is not, a file system's links
and counters are verified too, and --repair mends those.

--salvage copies all that can be read into a new store, even from one that no longer opens, and
leaves the old one as it is. With --repair too, it is the copy that is repaired.

The exit status is 5 if damage remains, or if the copy may differ from what the store held.`,
		Example: `  kvrangedb check store
  kvrangedb check /mnt/files --rate 10MiB
  kvrangedb check store --salvage rescued
  kvrangedb check store --repair`,
		SuggestFor: []string{"fsck", "verify", "repair", "salvage", "scrub"},
	}
	cmd.Flags().StringVar(&c.salvageTo, "salvage", "", "copy what can be read into a new store at `DESTINATION`")
	cmd.Flags().BoolVar(&c.pastGaps, "past-gaps", false, "also salvage the whole commits that follow a gap in the log")
	cmd.Flags().BoolVar(&c.repair, "repair", false, "mend the file system; unreadable contents become holes")
	cmd.Flags().StringVar(&c.rate, "rate", "", "read at most `SIZE` a second; 0 is no bound (default: 64MiB if mounted, else 0)")
	_ = cmd.MarkFlagDirname("salvage")
	return a.verb(cmd, 1, 1, func(args []string) error {
		if err := c.checkOptions(); err != nil {
			return err
		}
		if err := c.run(); err != nil {
			return explain(args[0], err)
		}
		verdict := c.verdict()
		c.found.Sound = verdict == nil && len(c.found.Damage) == 0
		return errors.Join(verdict, a.out.report(&c.found))
	})
}

type checker struct {
	*app
	salvageTo, rate  string
	repair, pastGaps bool
	bytesPerSecond   int64

	found findings
	// openDamage is what stopped an ordinary open, or nil.
	openDamage error
	// cannotRepair is why damage that could be repaired was not.
	cannotRepair error
	mounted      bool
}

func (c *checker) checkOptions() (err error) {
	switch {
	case c.cmd.Flags().Changed("salvage") && (c.salvageTo == "" || c.salvageTo[0] == '-' && c.salvageTo != scheme.Stream):
		return usagef(`--salvage needs a place for the copy, as in "--salvage rescued"`)
	case c.pastGaps && c.salvageTo == "":
		return usagef("--past-gaps says what to copy; add --salvage DESTINATION")
	case c.cmd.Flags().Changed("rate") && c.salvageTo != "":
		return usagef("--rate bounds a check, and not a copy; leave it out")
	case c.cmd.Flags().Changed("rate"):
		c.bytesPerSecond, err = parseSize("rate", c.rate)
	}
	return err
}

func (c *checker) run() error {
	mount, err := c.findMount()
	switch repairsInPlace := c.repair && c.salvageTo == ""; {
	case err != nil:
		return err
	case mount != nil && repairsInPlace:
		return failf(exitInUse, "%q is in use: it is mounted on %q; unmount it first, or leave --repair out",
			displayName(c.args[0]), mount.MountPoint())
	case mount != nil:
		err = c.runMounted(mount)
	case repairsInPlace:
		err = c.runHere(forChanging)
	default:
		err = c.runHere(forReading)
	}
	if err != nil || c.salvageTo == "" {
		return err
	}
	return explain(c.salvageTo, c.checkCopy())
}

func (c *checker) runMounted(mount *control.Client) error {
	c.mounted = true
	if c.rate == "" {
		c.bytesPerSecond = mountedRate
	}
	return c.scrub(mount)
}

// runHere opens the store for writing only once it is known to need a repair, so that a check of a sound store
// changes nothing, and works beside other readers.
func (c *checker) runHere(opts kvrangedb.Options) error {
	db, err := c.openAsFarAsNeeded(opts)
	if err != nil {
		return err
	}
	if err := useAndClose(db, c.examine); err != nil || !opts.ReadOnly && c.openDamage == nil {
		return err
	}
	// A store that is only read makes its repairs in memory.
	needsRepair := c.found.Repaired > 0 && c.salvageTo == "" && c.openDamage == nil
	if c.found.Repaired = 0; !needsRepair {
		return nil
	}
	db, c.cannotRepair = c.open(forChanging)
	if c.found.Repairable = c.cannotRepair != nil; c.found.Repairable {
		return c.ctx.Err()
	}
	c.found = findings{}
	return useAndClose(db, c.examine)
}

// openAsFarAsNeeded opens the store for salvage if damage leaves no other way, and for any copy: that looks further for
// commits and values than an ordinary open. But a replica stays one, so that a live writer keeps what it reads.
func (c *checker) openAsFarAsNeeded(opts kvrangedb.Options) (*kvrangedb.DB, error) {
	db, err := c.open(opts)
	switch {
	case errors.Is(err, kvrangedb.ErrCorrupt), errors.Is(err, kvrangedb.ErrNoStore): // it may have lost every root
		c.openDamage = err
	case err != nil || c.salvageTo == "" || kv.AsReplica(kvdb.New(db)) != nil:
		return db, err
	default:
		if err := db.Close(); err != nil {
			return nil, err
		}
	}
	db, err = c.open(kvrangedb.Options{ReadOnly: true, Salvage: true, SalvagePastGaps: c.pastGaps})
	if errors.Is(err, kvrangedb.ErrCorrupt) {
		return nil, failf(exitDamage, "%q cannot be opened even for salvage: %v; restore it from a backup", displayName(c.args[0]), err)
	}
	return db, err
}

func (c *checker) examine(db *kvrangedb.DB) error {
	// A repair removes damaged records, so it goes first: the store's check then shows what is left.
	var fsErr error
	if c.salvageTo == "" {
		fsErr = c.checkFileSystem(db, c.repair && c.openDamage == nil)
	}
	if fsErr != nil && !errors.Is(fsErr, kvrangedb.ErrCorrupt) {
		return fsErr
	}
	if err := c.scrub(unmounted{db}); err != nil {
		return err
	}
	// These are worth a line only if the store's own faults do not explain them.
	if err := cmp.Or(fsErr, c.openDamage); err != nil && len(c.found.Damage) == 0 {
		c.found.addFault(scrub.Fault{Cause: err.Error()})
	}
	c.found.Repaired = int64(db.Stats().Maintenance.Repaired) // also what the open repaired
	return nil
}

func (c *checker) scrub(store managed) error {
	label, request := "checking the store", scrub.Request{BytesPerSecond: c.bytesPerSecond}
	if c.salvageTo != "" {
		if err := checkDestination(c.args[0], c.salvageTo); err != nil {
			return err
		}
		label, request = "salvaging", scrub.Request{SalvageTo: c.salvageTo}
	}
	return withProgress(label, func(t *tally) error {
		result, err := store.Scrub(c.ctx, request, t.set)
		if err != nil && c.salvageTo != "" {
			return explainCopy(c.salvageTo, err)
		}
		if err == nil {
			c.found.setResult(result)
		}
		return err
	})
}

func (c *checker) checkCopy() error {
	c.found.SalvagedTo = displayName(c.salvageTo)
	db, err := kvrangedb.Open(c.salvageTo, &kvrangedb.Options{MustExist: true, ReadOnly: !c.repair})
	if err != nil {
		return err
	}
	err = useAndClose(db, func(db *kvrangedb.DB) error { return c.checkFileSystem(db, c.repair) })
	if errors.Is(err, kvrangedb.ErrCorrupt) {
		c.found.addFault(scrub.Fault{Cause: err.Error()})
		c.found.Whole = false
		return nil
	}
	return err
}

func (c *checker) checkFileSystem(db *kvrangedb.DB, repair bool) error {
	return withProgress("checking the file system", func(t *tally) error {
		if holds, err := fsstore.Holds(db); err != nil || !holds {
			return err
		}
		report, err := tablefs.Check(c.ctx, db, &tablefs.CheckOptions{Repair: repair, Progress: t.set})
		if err == nil {
			c.found.setFileSystem(report)
		}
		return err
	})
}
