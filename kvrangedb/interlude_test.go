package kvrangedb

import (
	"math/rand/v2"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

// jobsThatInstall has, for each kind of job, the function that it runs in.
var jobsThatInstall = map[string]string{
	"compaction": "flush.(*Flusher).Fold",
	"expansion":  "flush.(*Flusher).expand",
	"write-back": "homes.(*WriteBack).Step",
	"collection": "gc.(*Collector).collect",
	"repacking":  "gc.(*Collector).RepackStep",
	"reordering": "gc.(*Reorderer).Step",
}

// jobAtWork returns the kind of job that the caller runs in, if any.
func jobAtWork() string {
	for job, function := range jobsThatInstall {
		if faultfs.CalledFrom(function) {
			return job
		}
	}
	return ""
}

// flushAmidJob is an interlude. As the bits say, it does nothing, or flushes a table, or then also writes a manifest.
// It reports whether it flushed.
func flushAmidJob(db *DB, bits uint64) (flushed bool, err error) {
	if bits&1 == 0 || db.gauge.Tight() {
		return false, nil
	}
	db.commits.RotateIf(func(commit.Contents) bool { return true })
	flushed, err = db.flusher.FlushOldest()
	if err == nil && bits&2 == 0 {
		err = db.catalog.WriteManifestIfBehind()
	}
	return flushed, err
}

// Interleaver opens stores with no background work, which flush in the middle of their jobs as a seed says.
type Interleaver struct {
	Rand *rand.Rand
	// Flushes counts those for each kind of job, and Err is the first that failed.
	Flushes map[string]int
	Err     error
}

// Open is OpenDevice.
func (i *Interleaver) Open(dev device.Device, opts *Options) (*DB, error) {
	env := manualWorld(testclock.New(), 1)
	env.interlude = func(db *DB) {
		flushed, err := flushAmidJob(db, i.Rand.Uint64())
		if flushed {
			i.Flushes[jobAtWork()]++
		}
		if i.Err == nil {
			i.Err = err
		}
	}
	return openDevice(dev, opts, env)
}

// Pause now and then runs the jobs of an idle store. Else Compact would move all values before a collection could.
func (i *Interleaver) Pause(db *DB) (err error) {
	if i.Rand.IntN(100) == 0 {
		_, err = db.scheduler.Round(scheduler.Idle)
	}
	return err
}
