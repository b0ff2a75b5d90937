package kvrangedb

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/logging"
	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/rangefilter"
)

// Options configures a store as it is opened. The zero value is the defaults. Only Shared is stored.
type Options struct {
	// Memory bounds the store's memory, together with that of the other stores that have the same [Budget]. The three
	// sizes below then need not be set: a cache takes what is left, and memtables are sized to fit. Those that are set are
	// further limits. With nil there is no bound on the whole: each has its default size, and the index's views and
	// filters stay in memory once they are read.
	Memory *Budget
	// IndexCacheSize is the memory for index blocks, in bytes. 0 means 128 MiB, and a negative size none.
	IndexCacheSize int64
	// ValueCacheSize is the memory for values, in bytes. A negative size means none. 0 means 32 MiB, but none on a
	// device that works on the caller's processor: a directory has the operating system's cache already.
	ValueCacheSize int64
	// MemtableSize is the memory, in bytes, for the keys of recent commits. It also scales the index's partitions
	// and the log that an open may have to replay. 0 means 16 MiB; the range is 1 KiB to 512 MiB.
	MemtableSize int

	// ReadOnly opens an existing store, and changes nothing in it. A shared store is then a replica, which follows
	// the writer, and keeps one small record on the device to say what it still reads.
	ReadOnly bool
	// MustExist gives ErrNoStore instead of making a store.
	MustExist bool
	// Shared makes a new store one that overwrites no data, so that other processes can read it beside its writer.
	// An existing store stays what it is: one made without Shared gives ErrOptions. On a network device all are shared.
	Shared bool
	// Name picks one of the shared stores on a device: see [DB.Split] and [DB.Checkpoint]. It has up to 32 bytes,
	// and implies Shared. The device's first store has no name.
	Name string
	// Lease is how long the writer of a shared store, or a replica, counts as alive after it was last heard of.
	// 0 means 10 seconds.
	Lease time.Duration
	// ReplicaHold is how long the writer of a shared store keeps garbage that a replica can still see. 0 means 5 minutes.
	ReplicaHold time.Duration
	// SyncWrites makes every write durable before it returns. Concurrent writers share their flushes.
	SyncWrites bool
	// Salvage opens, read-only, a store that is too damaged to open otherwise, for [DB.Salvage] and [DB.Check]. It lists
	// the device. If the log has a gap, the store is as it was before that.
	Salvage bool
	// SalvagePastGaps is Salvage that also takes every whole commit after a gap in the log. The result is more complete,
	// and is a state that the store never had: it lacks the commits in the gap.
	SalvagePastGaps bool

	// Compression applies to the values that are written or moved from now on.
	Compression Compression

	// RangeFilter sizes the filter that answers absent keys and empty ranges from memory. With the default, it
	// takes under 20 bits a key.
	RangeFilter rangefilter.Options
	// DisableRangeFilter saves that memory.
	DisableRangeFilter bool
	// DisablePrefetch makes iterators read each value only when it is asked for.
	DisablePrefetch bool
	// DisablePacking makes [Auto] mean [Hot].
	DisablePacking bool
	// DisableReordering leaves values where they are, however often scans find them scattered. That saves writes.
	DisableReordering bool

	// Logger hears of recoveries and of failures in the background. With nil the store is silent.
	Logger *slog.Logger
}

const (
	defaultIndexCache = 128 << 20
	defaultValueCache = 32 << 20
	defaultMemtable   = 16 << 20
	minMemtable       = sizing.MinMemtable
	maxMemtable       = 512 << 20
	// Four memtables with their hash tables, and the work of a flush, then take about half of a budget.
	memtablesInBudget = 16

	defaultLease       = 10 * time.Second
	defaultReplicaHold = 5 * time.Minute
)

// resolve checks the options, and fills in the defaults that do not depend on the device.
func (o *Options) resolve() (Options, error) {
	var r Options
	if o != nil {
		r = *o
	}
	if r.Memory == nil {
		r.Memory = NewBudget(memory.Unlimited)
	}
	budget := r.Memory.shared().Limit()
	if budget < MinBudget {
		return r, fmt.Errorf("%w: the memory budget is %d bytes, and must be at least %d (4 MiB)", ErrOptions, budget, MinBudget)
	}
	r.IndexCacheSize = max(0, cmp.Or(r.IndexCacheSize, r.cacheSize(defaultIndexCache)))
	r.MemtableSize = cmp.Or(r.MemtableSize, int(min(defaultMemtable, budget/memtablesInBudget)))
	r.Salvage = r.Salvage || r.SalvagePastGaps
	r.ReadOnly = r.ReadOnly || r.Salvage
	r.Shared = r.Shared || r.Name != ""
	r.Lease, r.ReplicaHold = cmp.Or(r.Lease, defaultLease), cmp.Or(r.ReplicaHold, defaultReplicaHold)
	if r.Lease < time.Millisecond || r.ReplicaHold < 0 {
		return r, fmt.Errorf("%w: Lease must be at least 1ms, and ReplicaHold not negative", ErrOptions)
	}
	if r.Compression > BestCompression {
		return r, fmt.Errorf("%w: there is no %v", ErrOptions, r.Compression)
	}
	r.Logger = logging.Guard(r.Logger)
	if r.MemtableSize < minMemtable || r.MemtableSize > maxMemtable {
		return r, fmt.Errorf("%w: MemtableSize is %d, and must be from %d to %d", ErrOptions, r.MemtableSize, minMemtable, maxMemtable)
	}
	return r, checkName(r.Name)
}

// cacheSize returns the limit of a cache whose size was not given. Under a budget it needs none of its own.
func (o *Options) cacheSize(withoutBudget int64) int64 {
	if budget := o.Memory.shared().Limit(); budget != memory.Unlimited {
		return budget
	}
	return withoutBudget
}

const maxName = 32

func checkName(name string) error {
	if len(name) > maxName {
		return fmt.Errorf("%w: the name has %d bytes, and the limit is %d", ErrOptions, len(name), maxName)
	}
	return nil
}

func (o *Options) mode() device.Mode {
	switch {
	case o.Salvage:
		return device.OpenSalvage
	case o.ReadOnly:
		return device.OpenReadOnly
	case o.MustExist:
		return device.OpenExisting
	}
	return device.OpenOrCreate
}
