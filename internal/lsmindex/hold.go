package lsmindex

import (
	"sync"

	"golang.org/x/sync/errgroup"
)

// hold brings all blocks of layers into memory, outside the cache, until release. A compaction goes over a partition
// more than once, and on a drive would wait for each block in turn. A block that cannot be read is left for whoever
// needs it to report. Only the goroutine that edits the index may call it.
func (x *Index) hold(layers []*layer) (release func()) {
	var mu sync.Mutex
	var held []*slot
	var group errgroup.Group
	group.SetLimit(x.QueueDepth)
	for _, l := range layers {
		for _, r := range l.runs {
			for i := range r.slots {
				s := &r.slots[i]
				read := func() error {
					if b, err := x.readBlock(r, s); err == nil && s.fill(b) {
						mu.Lock()
						defer mu.Unlock()
						held = append(held, s)
					}
					return nil
				}
				switch {
				case s.resident() != nil:
				case x.QueueDepth > 1:
					group.Go(read)
				default:
					_ = read()
				}
			}
		}
	}
	_ = group.Wait() // no read returns an error
	return func() {
		for _, s := range held {
			s.empty()
		}
	}
}

// Hold keeps the blocks of the partition that has key in memory until release. It is for the goroutine that edits
// the index, before it reads the whole partition.
func (v *Version) Hold(key []byte) (release func()) {
	return v.index.hold(v.partitions[v.lowers.find(key)].layers)
}

// readsMostOf reports whether folding so many entries into base would read most of its blocks: to place the entries,
// or to build a translation filter.
func readsMostOf(base *layer, incoming int, total census) bool {
	blocks := 0
	for _, r := range base.runs {
		blocks += len(r.slots)
	}
	return incoming >= blocks || total.direct > 0 && total.direct < total.keys
}
