package fscore

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// The count of inodes commits with each batch that changes it. It is spread over several records, so that such
// batches need not wait for each other.
const counterShards = 8

// A tally is one of those records, or their total.
type tally struct {
	live    int64  // inodes made less inodes removed
	highest uint64 // no inode number above this was in use
}

func (t tally) plus(u tally) tally { return tally{t.live + u.live, max(t.highest, u.highest)} }

func appendTally(dst []byte, t tally) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, uint64(t.live)), t.highest)
}

func decodeTally(b []byte) (tally, error) {
	if len(b) != 16 || binary.BigEndian.Uint64(b[8:]) > maxIno {
		return tally{}, damaged("an inode counter is malformed")
	}
	return tally{int64(binary.BigEndian.Uint64(b)), binary.BigEndian.Uint64(b[8:])}, nil
}

func readTallies(store kv.Store) (shards [counterShards]tally, total tally, err error) {
	for i := range shards {
		b, err := store.AppendValue(nil, []byte{kindCounter, byte(i)})
		if errors.Is(err, device.ErrNotFound) {
			err = damaged("an inode counter is missing")
		}
		if err == nil {
			shards[i], err = decodeTally(b)
		}
		if err != nil {
			return shards, total, err
		}
		total = total.plus(shards[i])
	}
	return shards, total, nil
}

// stageTotals replaces all the records.
func stageTotals(b kv.Batch, total tally) {
	for i := range byte(counterShards) {
		b.Put([]byte{kindCounter, i}, appendTally(nil, total), kv.PutOptions{})
		total.live = 0
	}
}

// recount works out the total from the keys and tags alone.
func recount(store kv.Store) (tally, error) {
	inodes := map[uint64]struct{}{}
	var highest uint64
	for _, kind := range []byte{kindEntry, kindInode, kindOrphan} {
		err := scan(store, keysOfKind(kind), func(it kv.Iterator) error {
			ino, _, _ := splitKey(it.Key())
			if t, err := decodeTag(it.Tag()); kind == kindEntry && err == nil {
				ino = t.ino
			}
			inodes[ino], highest = struct{}{}, max(highest, ino)
			return nil
		})
		if err != nil {
			return tally{}, err
		}
	}
	return tally{int64(len(inodes)), min(highest, maxIno)}, nil
}

type counters struct {
	lastIno atomic.Uint64
	live    atomic.Int64
	shards  [counterShards]struct {
		mu     sync.Mutex // held from staging the record until its batch is applied
		stored tally
	}
}

// loadCounters reads the counters. Damage to them touches no file, so it is mended here and does not stop the opening.
func (fs *FS) loadCounters() error {
	shards, total, err := readTallies(fs.store)
	if errors.Is(err, device.ErrCorrupt) {
		fs.log.Warn("counting the inodes again", "cause", err)
		total, err = recount(fs.store)
		shards = [counterShards]tally{total}
		if err == nil && !fs.opts.ReadOnly {
			b := fs.store.NewBatch()
			stageTotals(b, total)
			err = fs.store.Apply(b)
		}
	}
	for i, t := range shards {
		fs.counters.shards[i].stored = t
	}
	fs.counters.lastIno.Store(total.highest)
	fs.counters.live.Store(total.live)
	return err
}

// applyCounted applies a batch that changes the number of inodes by delta. Spread picks the shard.
func (o *op) applyCounted(spread uint64, delta int64) error {
	if delta == 0 {
		return o.apply()
	}
	c := &o.fs.counters
	shard := &c.shards[spread%counterShards]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	next := tally{shard.stored.live + delta, c.lastIno.Load()}
	o.key, o.value = append(o.key[:0], kindCounter, byte(spread%counterShards)), appendTally(o.value[:0], next)
	o.batch.Put(o.key, o.value, kv.PutOptions{Placement: o.rows.of(o.value)})
	if err := o.apply(); err != nil {
		return err
	}
	shard.stored = next
	c.live.Add(delta)
	return nil
}
