package kvrangedb

// A commit is acknowledged before the device has it, and maintenance must be able to write in order to free
// anything. So commits are admitted only while the device has a reserve to spare, and deletes may use part of that.

import (
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ballast"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

const (
	maxReserve = 512 << 20
	maxBallast = 64 << 20
	// maxBudget is the most that is written between two looks at the device's usage.
	maxBudget = 64 << 20
	// reservePuts is how much a batch with a delete may put, and still use the reserve. On a tiny device it is less.
	reservePuts = 16 << 10
)

func reserveFor(capacity int64) int64 { return min(capacity/8, maxReserve) }

type space struct {
	// ballast is the reserve of a device whose usage is unreliable, and else nil.
	ballast     *ballast.Device
	ballastSize int64
	// borrowed is what deletes have written since the last reclaim, while the ballast was gone.
	borrowed atomic.Int64

	mu sync.Mutex
	// What had happened when reclaiming was last tried. Trying again is of use only once that changes, or
	// once other users of the device have had time to make room.
	reclaimed   activity
	reclaimedAt time.Time
	// A ballast that did not fit is tried again only after reclaiming, as each try writes most of it.
	triedBallast bool
}

type activity struct {
	commits    uint64
	oldReaders int
	// valid tells any real activity from the zero value.
	valid bool
}

// useBallast puts the device behind a ballast, and returns the capacity that has a reserve of that size.
func (db *DB) useBallast(capacity int64) int64 {
	size := int64(maxBallast)
	if capacity > 0 {
		size = min(size, reserveFor(capacity))
	}
	db.space.ballastSize = size
	db.space.ballast = ballast.New(db.dev, db.store, size, func() { db.setBudget(0) })
	db.dev = db.space.ballast
	return 8 * size
}

func (db *DB) setBudget(budget int64) {
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	db.commits.budget = budget
}

// cost is the most that committing b adds to the device's usage, in the log, in homes and in the index.
func (db *DB) cost(b *Batch, homes int) int64 {
	layout := db.super.Layout
	records := int64(homes + 2*len(b.data)/layout.PackSize)
	overhead := int64(db.limits.RecordOverhead + record.KeySize + pack.HeaderSize)
	cost := int64(len(b.data)+2*b.memtableRoom) + records*overhead + int64(homes*db.limits.MinCharge)
	// The commit may be synced, and so get a record to itself.
	return cost + overhead + int64(max(0, db.limits.MinCharge-len(b.data)))
}

// Space is how full the device is, in bytes.
type Space struct {
	// Capacity is 0 if the device has no bound. For a directory it follows the free space of the disk.
	Capacity int64
	// Used includes garbage that is not collected yet.
	Used int64
	// Available is what can be written before ErrNoSpace, unless garbage is collected. It leaves out the reserve.
	Available int64
}

// Space reports how full the device is. It is cheap. If the device cannot tell, the result is zero.
func (db *DB) Space() Space {
	usage, err := db.dev.Usage()
	if err != nil {
		return Space{}
	}
	return Space{usage.Capacity, usage.Used, max(0, usage.Capacity-usage.Used-reserveFor(usage.Capacity))}
}

// room returns what is free besides the reserve, which may be negative, and the reserve.
func (db *DB) room() (free, reserve int64, err error) {
	if b := db.space.ballast; b != nil {
		if b.Held() {
			return math.MaxInt64, db.space.ballastSize, nil
		}
		return -db.space.borrowed.Load(), db.space.ballastSize, nil
	}
	owed := int64(db.log.Backlog())
	for _, t := range db.current.Load().tables {
		owed += 2 * int64(t.Used())
	}
	usage, err := db.dev.Usage()
	if err != nil || usage.Capacity == 0 {
		return math.MaxInt64, maxReserve, err
	}
	reserve = reserveFor(usage.Capacity)
	return usage.Capacity - usage.Used - owed - reserve, reserve, nil
}

// tight reports whether a step of maintenance would eat into the reserve.
func (db *DB) tight() bool {
	free, _, err := db.room()
	return err != nil || free < 2*db.sizes.step
}

// admit decides on a commit for which the budget is too small, and renews the budget. The caller holds space.mu.
func (db *DB) admit(cost int64, b *Batch) error {
	if !db.work.begun.Load() {
		// Once the epoch has begun, reclaiming may find the room that the rest of the sweep lacked.
		if err := db.sweep(); err != nil && (!errors.Is(err, ErrNoSpace) || !db.work.begun.Load()) {
			return err
		}
	}
	err := db.grant(cost, b, false)
	if !errors.Is(err, ErrNoSpace) {
		return err
	}
	if err := db.reclaimFor(b, err); err != nil {
		return err
	}
	return db.grant(cost, b, true)
}

// checkLog fails while an earlier log record cannot be written. If that is for want of room, it reclaims first.
func (db *DB) checkLog(b *Batch) error {
	err := db.log.Check()
	if err == nil || !errors.Is(err, ErrNoSpace) {
		return err
	}
	db.space.mu.Lock()
	defer db.space.mu.Unlock()
	if err := db.reclaimFor(b, err); err != nil {
		return err
	}
	return db.log.Check()
}

// reclaimFor reclaims room for b, which met the error full. It returns nil if b is worth trying again. The caller
// holds space.mu.
func (db *DB) reclaimFor(b *Batch, full error) error {
	// What is committed while this reclaims may come too late for it, and so counts as new.
	now, onlyDeletes := db.activity(), b.deletes == b.count
	if now == db.space.reclaimed && (db.opts.manual || time.Since(db.space.reclaimedAt) < time.Second) && !onlyDeletes {
		return full
	}
	if err := db.reclaim(); err != nil && !errors.Is(err, ErrNoSpace) {
		return errors.Join(full, err)
	}
	db.space.reclaimed, db.space.reclaimedAt = now, time.Now()
	db.space.borrowed.Store(0)
	return nil
}

func (db *DB) activity() activity {
	db.commits.mu.Lock()
	defer db.commits.mu.Unlock()
	return activity{db.commits.count, len(db.oldReaders()), true}
}

// grant admits cost bytes if there is room for them. Just after reclaiming, it first tries to put a dropped
// ballast back, and a batch of deletes alone may go deeper into the reserve: nothing else can free anything then.
func (db *DB) grant(cost int64, batch *Batch, reclaimed bool) error {
	privileged := batch.deletes > 0 && int64(batch.putBytes) < min(reservePuts, int64(db.sizes.memtable)/8)
	most := int64(maxBudget)
	if b := db.space.ballast; b != nil {
		// What is acknowledged must fit where the ballast was, so a larger commit has its room tried first.
		most = db.space.ballastSize / 4
		if b.Held() && cost > most || !b.Held() && (reclaimed || !db.space.triedBallast) {
			db.space.triedBallast = true
			if err := b.Restore(max(0, cost-most)); err != nil && (!privileged || !errors.Is(err, ErrNoSpace)) {
				return err
			}
		}
	}
	free, reserve, err := db.room()
	switch {
	case err != nil:
		return err
	case free >= cost:
		db.setBudget(min((free-cost)/4, most))
	case privileged && free+reserve/4 >= cost, batch.deletes == batch.count && (free+reserve/2 >= cost || reclaimed && free+reserve*3/4 >= cost):
		db.space.borrowed.Add(cost)
	default:
		return fmt.Errorf("%w: the write needs %d bytes, and %d are free besides a reserve of %d",
			ErrNoSpace, cost, max(0, free), reserve)
	}
	return nil
}
