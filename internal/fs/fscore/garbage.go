package fscore

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Orphans are freed this many to a batch, or sooner if one is large.
const (
	reapBatch = 256
	largeFile = 1 << 20
)

// releaseTime is far more than the kernel takes to give back its references to a file that nobody has open. It does so
// after the removal has returned, and a later request may overtake that.
const releaseTime = 250 * time.Millisecond

// garbage is the work of freeing space that no operation waits for.
type garbage struct {
	waiting signal
	reaped  atomic.Uint64 // counts the batches that freed something

	// lastRemoved is the inode that last lost its only name, until it is released or has been waited for, and then 0.
	lastRemoved atomic.Uint64

	// Held while orphans or cut extents are freed, so that the next caller finds them gone.
	reapMu, cutMu sync.Mutex

	mu      sync.Mutex
	orphans []Attr  // without names or references
	cut     []*Node // referenced files with extents that a truncation left to free
}

func (fs *FS) queueOrphan(n *Node) {
	g := &fs.garbage
	g.mu.Lock()
	g.orphans = append(g.orphans, n.attr)
	urgent := len(g.orphans) >= reapBatch || n.attr.Allocated >= largeFile
	g.mu.Unlock()
	g.lastRemoved.CompareAndSwap(n.ino, 0)
	if urgent {
		g.waiting.raise()
	}
	fs.noteChange()
}

func (g *garbage) queuedOrphans() int64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	return int64(len(g.orphans))
}

// awaitRelease waits until the file that was last removed is queued. One that is open is waited for only once.
func (g *garbage) awaitRelease() {
	ino := g.lastRemoved.Load()
	for since := time.Now(); ino != 0 && g.lastRemoved.Load() == ino && time.Since(since) < releaseTime; {
		time.Sleep(time.Millisecond)
	}
	g.lastRemoved.CompareAndSwap(ino, 0)
}

func (fs *FS) garbageLoop(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-fs.garbage.waiting:
			fs.reap()
			fs.reclaimCuts(ctx)
		}
	}
}

// freeGarbage frees what it can of the space that removed files hold. The caller holds no node's lock.
func (fs *FS) freeGarbage() {
	_ = fs.flushAll() // drops the references of buffered writes; a file that fails keeps its own error
	fs.reap()
}

// freeRemoved is freeGarbage for an operation that would otherwise fail, and so waits for all that is about to be freed.
func (fs *FS) freeRemoved() {
	fs.freeGarbage()
	fs.garbage.awaitRelease()
	fs.reap()
	fs.reclaimCuts(context.Background())
}

// reapEarly comes before a removal. The kernel gives back a file only after it has removed it, so each is an orphan for a
// moment. If it is freed within the same bundle, its row never reaches the store.
func (fs *FS) reapEarly() {
	if fs.bundles != nil && fs.garbage.queuedOrphans() > 0 && fs.Err() == nil {
		fs.reap()
	}
}

// reap removes the queued orphans. If that fails, they stay in the queue.
func (fs *FS) reap() {
	if fs.opts.ReadOnly {
		return
	}
	g := &fs.garbage
	g.reapMu.Lock()
	defer g.reapMu.Unlock()
	g.mu.Lock()
	orphans := g.orphans
	g.orphans = nil
	g.mu.Unlock()
	for len(orphans) > 0 {
		n := min(len(orphans), reapBatch)
		if err := fs.removeOrphans(orphans[:n]); err != nil {
			if !errors.Is(err, device.ErrClosed) {
				fs.log.Warn("cannot free the space of removed files", "cause", err)
			}
			g.mu.Lock()
			g.orphans = append(g.orphans, orphans...)
			g.mu.Unlock()
			return
		}
		g.reaped.Add(1)
		orphans = orphans[n:]
	}
}

func (fs *FS) removeOrphans(orphans []Attr) error {
	o := fs.begin()
	defer o.end()
	for i := range orphans {
		o.deleteAt(place{kind: kindOrphan}, orphans[i].Ino)
		if err := o.deleteBelongings(&orphans[i]); err != nil {
			return err
		}
	}
	return o.applyCounted(0, -int64(len(orphans)))
}

// unknownType is the type of an orphan whose row was not read, and which may have records of any kind.
const unknownType = 0

// finishRemovals frees what the last opener left: files that were open without a name, and cut extents.
func (fs *FS) finishRemovals(ctx context.Context) error {
	err := scan(fs.store, keysOfKind(kindOrphan), func(it kv.Iterator) error {
		if ino, rest, ok := splitKey(it.Key()); ok && len(rest) == 0 {
			fs.garbage.orphans = append(fs.garbage.orphans, Attr{Ino: ino, Size: flex.UnknownSize, hasXattrs: true})
		}
		return nil
	})
	fs.reap()
	if err != nil {
		return err
	}
	prefixes, err := fs.spaces.Unreclaimed()
	for _, prefix := range prefixes {
		err = errors.Join(err, fs.spaces.Open(prefix, flex.UnknownSize).Reclaim(ctx))
	}
	return err
}

// queueCut has the extents that were cut from n, which is locked, freed in the background.
func (fs *FS) queueCut(n *Node, space *flex.Space) {
	u := n.ensureUnstored()
	if u.reclaiming != nil {
		return
	}
	u.reclaiming = space
	fs.Retain(n)
	fs.garbage.mu.Lock()
	fs.garbage.cut = append(fs.garbage.cut, n)
	fs.garbage.mu.Unlock()
	fs.garbage.waiting.raise()
}

func (fs *FS) reclaimCuts(ctx context.Context) {
	fs.garbage.cutMu.Lock()
	defer fs.garbage.cutMu.Unlock()
	fs.garbage.mu.Lock()
	cut := fs.garbage.cut
	fs.garbage.cut = nil
	fs.garbage.mu.Unlock()
	for _, n := range cut {
		var err error
		n.mu.Lock()
		for space := n.unstored.reclaiming; err == nil && space.NeedsReclaim(); {
			n.mu.Unlock()
			err = space.Reclaim(ctx)
			fs.garbage.reaped.Add(1)
			n.mu.Lock()
		}
		n.unstored.reclaiming = nil
		n.trimUnstored()
		n.mu.Unlock()
		fs.Release(n)
		if err != nil && ctx.Err() == nil {
			fs.log.Warn("cannot free the space cut from a file", "inode", n.ino, "cause", err)
		}
	}
}
