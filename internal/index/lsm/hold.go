package lsm

import (
	"sync"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// hold brings all blocks of layers into memory, outside the cache, until release, and their views into the cache.
// A compaction goes over a partition more than once, and on a drive would wait for each block in turn. Only the
// goroutine that edits the index may call it, or one that has the layers to itself.
func (x *Index) hold(layers []*layer) (release func()) {
	var mu sync.Mutex
	var held []*slot
	reads := x.Objects.NewQueue()
	for _, l := range layers {
		x.readAllViews(l, reads)
		for _, r := range l.runs {
			x.prefetchRun(r)
			for i := range r.slots {
				s := &r.slots[i]
				if s.resident() != nil {
					continue
				}
				reads.Go(func() error {
					b, err := x.readBlock(r, s)
					if err == nil && s.fill(b) {
						mu.Lock()
						defer mu.Unlock()
						held = append(held, s)
					}
					return err
				})
			}
		}
	}
	_ = reads.Wait() // the first failure has stopped the rest, and whoever needs that block will meet it
	return func() {
		for _, s := range held {
			s.empty()
		}
	}
}

// readAllViews starts to cache the views of l that are not in memory.
func (x *Index) readAllViews(l *layer, reads *record.Queue) {
	var absent []int
	var refs []record.Ref
	for n := range l.sections {
		if s := &l.sections[n]; s.residentView() == nil {
			absent, refs = append(absent, n), append(refs, s.viewPart.ref)
		}
	}
	if len(absent) > 0 {
		x.Objects.Prefetch(refs...)
	}
	for _, n := range absent {
		reads.Go(func() error {
			_, err := x.view(l, n)
			return err
		})
	}
}

// prefetchRun has the device start on all the blocks of a run that are not in memory.
func (x *Index) prefetchRun(r *run) {
	var absent []record.Ref
	for i := range r.slots {
		if s := &r.slots[i]; s.resident() == nil {
			absent = append(absent, r.blockRef(s))
		}
	}
	x.Objects.Prefetch(absent...)
}

// Hold keeps the blocks of the partition that has key in memory until release. It is for the goroutine that edits
// the index, before it reads the whole partition.
func (v *Version) Hold(key []byte) (release func()) {
	return v.index.hold(v.partitions[v.lowers.find(key)].layers)
}
