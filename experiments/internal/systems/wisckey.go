package systems

import (
	"encoding/binary"
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/maypok86/otter/v2"
	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/experiments/internal/valuelog"
	"github.com/kvrangedb/kvr/internal/kv"
)

// wiscKey keeps values in a log, and in an LSM index a pointer and a tag for each key.
type wiscKey struct {
	index Engine
	log   *valuelog.Log
	// depth is how many reads are worth having in flight.
	depth int
	// rewritesAll says that Collect rewrites every live value.
	rewritesAll bool
	// values is nil on the host's disk, which has the kernel's cache. KVRangeDB divides its memory the same way.
	values *otter.Cache[valuelog.Pointer, []byte]
}

func openWiscKey(site *Site, cfg Config) (_ Engine, err error) {
	w := &wiscKey{depth: 1}
	files, dir := vfs.Default, filepath.Join(site.Dir, "values")
	if site.Model {
		if cfg.Cache /= 2; cfg.Cache > 0 {
			w.values = otter.Must(&otter.Options[valuelog.Pointer, []byte]{
				MaximumWeight: uint64(cfg.Cache),
				Weigher:       func(p valuelog.Pointer, _ []byte) uint32 { return p.Length },
			})
		}
		if w.index, err = pebbleOnRecords(site, blockDrive, cfg, nil); err == nil {
			files, dir, w.depth = site.files, "values", site.dev.Limits().QueueDepth
		}
	} else if HasRocksDB {
		w.index, err = openRocksDB(site, cfg)
	} else {
		w.index, err = openPebble(site, cfg)
	}
	if err != nil {
		return nil, err
	}
	if w.log, err = valuelog.Open(files, dir, cfg.Memtable); err != nil {
		return nil, errors.Join(err, w.index.Close())
	}
	return w, nil
}

// openReleasedWiscKey collects as the authors' release does.
func openReleasedWiscKey(site *Site, cfg Config) (Engine, error) {
	w, err := openWiscKey(site, cfg)
	if err == nil {
		w.(*wiscKey).rewritesAll = true
	}
	return w, err
}

const pointerSize = 12

// append logs a value, and returns its index entry.
func (w *wiscKey) append(key, value, tag []byte) ([]byte, error) {
	p, err := w.log.Append(key, value)
	entry := make([]byte, pointerSize, pointerSize+len(tag))
	binary.LittleEndian.PutUint32(entry, p.Segment)
	binary.LittleEndian.PutUint32(entry[4:], p.Offset)
	binary.LittleEndian.PutUint32(entry[8:], p.Length)
	return append(entry, tag...), err
}

func pointerOf(entry []byte) valuelog.Pointer {
	le := binary.LittleEndian
	return valuelog.Pointer{Segment: le.Uint32(entry), Offset: le.Uint32(entry[4:]), Length: le.Uint32(entry[8:])}
}

func (w *wiscKey) Put(key, value []byte) error {
	entry, err := w.append(key, value, nil)
	if err != nil {
		return err
	}
	return w.index.Put(key, entry)
}

func (w *wiscKey) Write(changes []Change) (err error) {
	entries := make([]Change, len(changes))
	for i, c := range changes {
		if entries[i] = (Change{Key: c.Key, Delete: c.Delete}); !c.Delete {
			if entries[i].Value, err = w.append(c.Key, c.Value, c.Tag); err != nil {
				return err
			}
		}
	}
	return w.index.Write(entries)
}

// read returns the entries at p, in buf or from the cache.
func (w *wiscKey) read(p valuelog.Pointer, buf []byte) ([]byte, error) {
	if w.values == nil {
		return w.log.Read(p, buf)
	}
	if data, ok := w.values.GetIfPresent(p); ok {
		return data, nil
	}
	data, err := w.log.Read(p, nil)
	if err == nil {
		w.values.Set(p, data)
	}
	return data, err
}

func (w *wiscKey) Get(key, scratch []byte, visit func([]byte)) error {
	var p valuelog.Pointer
	if err := w.index.Get(key, nil, func(entry []byte) { p = pointerOf(entry) }); err != nil {
		return err
	}
	data, err := w.read(p, scratch)
	if err != nil {
		return err
	}
	_, value, _, err := valuelog.Parse(data)
	if err == nil {
		visit(value)
	}
	return err
}

func (w *wiscKey) Delete(key []byte) error { return w.index.Delete(key) }
func (w *wiscKey) Sync() error             { return errors.Join(w.log.Sync(), w.index.Sync()) }
func (w *wiscKey) Compact() error          { return errors.Join(w.Collect(), w.index.Compact()) }
func (w *wiscKey) Busy() bool              { return w.index.Busy() }
func (w *wiscKey) Close() error            { return errors.Join(w.log.Close(), w.index.Close()) }

// Cached implements Cacher.
func (w *wiscKey) Cached() (bytes int64) {
	if index, ok := w.index.(Cacher); ok {
		bytes = index.Cached()
	}
	if w.values != nil {
		bytes += int64(w.values.WeightedSize())
	}
	return bytes
}

// Collect goes through the log from its tail, asks the index which entries are live, and appends those again.
// Nothing else may use the engine meanwhile.
func (w *wiscKey) Collect() error {
	sealed, err := w.log.Seal()
	if err != nil {
		return err
	}
	if w.rewritesAll {
		return w.rewriteAll(sealed)
	}
	var data []byte
	for _, segment := range sealed {
		if data, err = w.log.Read(segment, data); err != nil {
			return err
		}
		live, liveBytes, err := w.survivors(segment.Segment, data)
		if err != nil {
			return err
		}
		if 20*liveBytes > 19*int64(len(data)) {
			continue // under 5% of garbage is not worth the writes
		}
		for ; len(live) > 0; live = live[min(len(live), 128):] {
			if err := w.Write(live[:min(len(live), 128)]); err != nil {
				return err
			}
		}
		if err := w.Sync(); err != nil {
			return err
		}
		if err := w.log.Remove(segment.Segment); err != nil {
			return err
		}
	}
	return nil
}

// rewriteAll goes through the index, reads every value by itself and appends it again, and removes the sealed segments.
func (w *wiscKey) rewriteAll(sealed []valuelog.Pointer) error {
	it, err := w.index.NewIter(kv.IterOptions{})
	if err != nil {
		return err
	}
	var rewrites errgroup.Group
	rewrites.SetLimit(w.depth)
	for ok := it.First(); ok && err == nil; ok = it.Next() {
		var entry []byte
		if entry, err = it.Value(); err == nil {
			kept := slices.Clone(entry)
			rewrites.Go(func() error { return w.rewrite(kept) })
		}
	}
	if err := errors.Join(err, it.Close(), rewrites.Wait(), w.Sync()); err != nil {
		return err
	}
	for _, segment := range sealed {
		if err := w.log.Remove(segment.Segment); err != nil {
			return err
		}
	}
	return nil
}

func (w *wiscKey) rewrite(entry []byte) error {
	data, err := w.log.Read(pointerOf(entry), nil)
	if err != nil {
		return err
	}
	key, value, _, err := valuelog.Parse(data)
	if err != nil {
		return err
	}
	return w.Write([]Change{{Key: key, Value: value, Tag: entry[pointerSize:]}})
}

// survivors returns the entries of a segment that the index points at.
func (w *wiscKey) survivors(segment uint32, data []byte) (live []Change, bytes int64, err error) {
	var pointers []valuelog.Pointer
	for rest := data; len(rest) > 0; {
		c, before := Change{Delete: true}, len(rest)
		if c.Key, c.Value, rest, err = valuelog.Parse(rest); err != nil {
			return nil, 0, err
		}
		live = append(live, c)
		pointers = append(pointers, valuelog.Pointer{
			Segment: segment, Offset: uint32(len(data) - before), Length: uint32(before - len(rest)),
		})
	}
	var lookups errgroup.Group
	var total atomic.Int64
	workers := max(w.depth, 4)
	for worker := range workers {
		lookups.Go(func() error {
			for i := len(live) * worker / workers; i < len(live)*(worker+1)/workers; i++ {
				err := w.index.Get(live[i].Key, nil, func(entry []byte) {
					if pointerOf(entry) == pointers[i] {
						live[i].Delete, live[i].Tag = false, slices.Clone(entry[pointerSize:])
						total.Add(int64(pointers[i].Length))
					}
				})
				if err != nil && !errors.Is(err, ErrNotFound) {
					return err
				}
			}
			return nil
		})
	}
	err = lookups.Wait()
	return slices.DeleteFunc(live, func(c Change) bool { return c.Delete }), total.Load(), err
}
