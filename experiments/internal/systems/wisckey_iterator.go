package systems

import (
	"bytes"
	"cmp"
	"sync"

	"github.com/kvrangedb/kvr/experiments/internal/valuelog"
	"github.com/kvrangedb/kvr/internal/kv"
)

// pointerIterator walks WiscKey's index, and reads a value when it is asked for.
type pointerIterator struct {
	kv.Iterator
	w   *wiscKey
	buf []byte
}

func (it *pointerIterator) Tag() []byte {
	entry, err := it.Iterator.Value()
	if err != nil {
		return nil
	}
	return entry[pointerSize:]
}

func (it *pointerIterator) Value() ([]byte, error) {
	entry, err := it.Iterator.Value()
	if err == nil {
		it.buf, err = it.w.log.Read(pointerOf(entry), it.buf)
	}
	if err != nil {
		return nil, err
	}
	_, value, _, err := valuelog.Parse(it.buf)
	return value, err
}

func (w *wiscKey) NewIter(opts kv.IterOptions) (kv.Iterator, error) {
	index, err := w.index.NewIter(opts)
	if err != nil {
		return nil, err
	}
	if opts.KeysOnly {
		return &pointerIterator{Iterator: index, w: w}, nil
	}
	it := prefetchers.Get().(*prefetcher)
	it.index, it.w, it.length, it.err = index, w, min(cmp.Or(opts.ScanLength, 32), 128), nil
	return it, nil
}

var prefetchers = sync.Pool{New: func() any { return new(prefetcher) }}

// prefetcher reads the values of the next entries together: neighbours in the log with one read, and on a drive
// all reads at once.
type prefetcher struct {
	index  kv.Iterator
	w      *wiscKey
	length int
	err    error

	window []prefetched
	at     int
	// ended is set if the index has nothing after the window.
	ended         bool
	reads, misses []valuelog.Request
	tags          []byte
	arena         []byte
}

type prefetched struct {
	key, value       []byte
	tagStart, tagEnd int
}

// fill makes a window from the index's entry, if it is at one, and those after it.
func (it *prefetcher) fill(valid bool, length int) bool {
	it.window, it.reads, it.tags, it.at = it.window[:0], it.reads[:0], it.tags[:0], 0
	total := 0
	for ; valid; valid = it.index.Next() {
		entry, err := it.index.Value()
		if it.err = err; err != nil {
			return false
		}
		p, tagStart := pointerOf(entry), len(it.tags)
		it.tags = append(it.tags, entry[pointerSize:]...)
		it.window = append(it.window, prefetched{tagStart: tagStart, tagEnd: len(it.tags)})
		if n := len(it.reads) - 1; n >= 0 && it.reads[n].Segment == p.Segment && it.reads[n].Offset+it.reads[n].Length == p.Offset {
			it.reads[n].Length += p.Length
		} else {
			it.reads = append(it.reads, valuelog.Request{Pointer: p})
		}
		if total += int(p.Length); len(it.window) == length {
			break
		}
	}
	it.ended = !valid
	if it.err = it.fetch(total); it.err != nil {
		return false
	}
	window := it.window
	for _, r := range it.reads {
		for ; it.err == nil && len(r.Data) > 0; window = window[1:] {
			window[0].key, window[0].value, r.Data, it.err = valuelog.Parse(r.Data)
		}
		if it.err != nil {
			return false
		}
	}
	return len(it.window) > 0
}

func (it *prefetcher) fetch(total int) error {
	if len(it.arena) < total {
		it.arena = make([]byte, total)
	}
	free, cache := it.arena, it.w.values
	it.misses = it.misses[:0]
	for i := range it.reads {
		r := &it.reads[i]
		if cache != nil {
			if r.Data, _ = cache.GetIfPresent(r.Pointer); r.Data != nil {
				continue
			}
		}
		r.Data, free = free[:r.Length], free[r.Length:]
		it.misses = append(it.misses, *r)
	}
	err := it.w.log.ReadMany(it.misses)
	for i := 0; err == nil && cache != nil && i < len(it.misses); i++ {
		cache.Set(it.misses[i].Pointer, bytes.Clone(it.misses[i].Data))
	}
	return err
}

func (it *prefetcher) Next() bool {
	if it.at++; it.at < len(it.window) {
		return true
	}
	return !it.ended && it.fill(it.index.Next(), it.length)
}

func (it *prefetcher) First() bool            { return it.fill(it.index.First(), it.length) }
func (it *prefetcher) Last() bool             { return it.fill(it.index.Last(), 1) }
func (it *prefetcher) Seek(key []byte) bool   { return it.fill(it.index.Seek(key), it.length) }
func (it *prefetcher) Key() []byte            { return it.window[it.at].key }
func (it *prefetcher) Value() ([]byte, error) { return it.window[it.at].value, nil }
func (it *prefetcher) Err() error             { return cmp.Or(it.err, it.index.Err()) }

func (it *prefetcher) Tag() []byte {
	return it.tags[it.window[it.at].tagStart:it.window[it.at].tagEnd]
}

func (it *prefetcher) Close() error {
	err := cmp.Or(it.index.Close(), it.err)
	prefetchers.Put(it)
	return err
}
