package kvrangedb

import (
	"context"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Compact makes the store as small, and as quick to read, as it can be. It flushes the memtable, merges the index,
// brings direct values home, puts scattered packs in key order, and gives all free space back, but for what open
// snapshots and iterators hold. Reads and writes go on meanwhile. If ctx ends, what was done so far stays.
//
// Space comes back without it. It is for after a bulk load or a purge, when scans should be at their fastest.
func (db *DB) Compact(ctx context.Context) error {
	if err := db.writable(); err != nil {
		return err
	}
	db.current.Load().index.ForgetDamage()
	db.sealActive()
	if err := db.rounds(ctx, goal{urge: lsm.FoldAll, garbageShare: math.MaxInt16}); err != nil {
		return err
	}
	if err := db.repack(ctx); err != nil {
		return err
	}
	if err := db.rounds(ctx, compactGoal); err != nil {
		return err
	}
	dev := db.dev
	if db.space.ballast != nil {
		dev = db.space.ballast.Device
	}
	if reclaimer, ok := dev.(device.Reclaimer); ok {
		if err := reclaimer.Reclaim(ctx.Done()); err != nil {
			return db.orClosed(err)
		}
	}
	return ctx.Err()
}

// repack goes through the index once, and moves the packed values that a scan would find scattered.
func (db *DB) repack(ctx context.Context) error {
	w := &db.work
	count := func(n int) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.repacking += n
	}
	count(1)
	defer count(-1)
	for from := []byte{}; from != nil; {
		// A value is held twice until its old pack is collected.
		if db.tight() {
			if err := db.rounds(ctx, reclaimGoal); err != nil || db.tight() {
				return err
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		err := db.maintain(func() (err error) {
			from, err = db.repackStep(from)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// repackStep takes a step from key from on, and returns where the next starts, or nil at the end.
func (db *DB) repackStep(from []byte) (next []byte, err error) {
	s := db.current.Load()
	var scanner lsm.Scanner
	scanner.Open(s.index, lsm.Range{}, nil)
	var scattered []lsm.Entry
	win := window{packSize: db.super.Layout.PackSize, room: db.super.Layout.SharedPayload()}
	var size int64
	e := scanner.Seek(from, lsm.Forward)
	for visited := 0; e != nil && size < db.sizes.step && visited < 8*db.sizes.memtableEntries; e, visited = scanner.Step(), visited+1 {
		if win.add(e); win.packs > windowPacks || win.bytes >= db.sizes.step {
			scattered, size = win.take(scattered, size)
		}
	}
	if scattered, _ = win.take(scattered, size); e != nil {
		next = slices.Clone(e.Key)
	}
	if err := scanner.Err(); err != nil {
		return nil, err
	}
	moves := make([]move, 0, len(scattered))
	f := fetcher{arena: []byte{}}
	for chunk := range slices.Chunk(scattered, maxCommands) {
		f.arena = f.arena[len(f.arena):]
		f.begin(db, s)
		f.cache = nil
		for i := range chunk {
			f.add(&chunk[i])
		}
		f.run()
		for i := range chunk {
			if err := f.wants[i].err; err == nil {
				moves = append(moves, move{chunk[i], f.wants[i].entry})
			} else if !isDamage(err) {
				return nil, err
			}
		}
	}
	return next, db.moveToCold(moves)
}

// windowPacks is how many packs' worth of values are judged together.
const windowPacks = 64

// window compares the packs that a scan of consecutive keys reads with how few it could.
type window struct {
	packSize, room int
	entries        []lsm.Entry
	bytes          int64
	// The packs that the scan reads, and the last of them.
	reads int
	last  record.ID
	// The packs that the values would fill, and what the last has of keys and values, and in all.
	packs, weight, used int
}

func (w *window) add(e *lsm.Entry) {
	l := locate(e)
	weight := int(l.Length) - pack.MinFraming - len(l.tag)
	if e.Flags&(lsm.Direct|lsm.Deleted) != 0 || weight > w.packSize {
		return
	}
	w.entries, w.bytes = append(w.entries, *e), w.bytes+int64(l.Length)
	if l.ID != w.last {
		w.reads, w.last = w.reads+1, l.ID
	}
	if w.weight, w.used = w.weight+weight, w.used+int(l.Length); w.packs == 0 || w.weight > w.packSize || w.used > w.room {
		w.packs, w.weight, w.used = w.packs+1, weight, int(l.Length)
	}
}

// take empties the window, and adds its entries and their size to those given if they are scattered.
func (w *window) take(scattered []lsm.Entry, size int64) ([]lsm.Entry, int64) {
	if w.reads > w.packs+w.packs/8+1 {
		scattered, size = append(scattered, w.entries...), size+w.bytes
	}
	*w = window{packSize: w.packSize, room: w.room, entries: w.entries[:0]}
	return scattered, size
}
