package query

import (
	"errors"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

var readers = sync.Pool{New: func() any { return newReader() }}

func openReader(from Source, opts values.Options) (*reader, error) {
	r := readers.Get().(*reader)
	if err := r.open(from, opts); err != nil {
		readers.Put(r)
		return nil, err
	}
	return r, nil
}

func (r *reader) release() {
	r.close()
	readers.Put(r)
}

// Get returns key's value in memory of its own, or ErrNotFound.
func Get(from Source, key []byte) ([]byte, error) {
	r, err := openReader(from, values.Options{})
	if err != nil {
		return nil, err
	}
	defer r.release()
	v, err := r.get(key)
	if err != nil {
		return nil, err
	}
	return v.Entry.Value, nil
}

// AppendValue is Get into the caller's buffer. On an error it returns dst, whose spare room it may have used.
func AppendValue(from Source, dst, key []byte) ([]byte, error) {
	r, err := openReader(from, values.Options{Memory: values.Reused, Room: dst[len(dst):cap(dst)]})
	if err != nil {
		return dst, err
	}
	defer r.release()
	v, err := r.get(key)
	switch {
	case err != nil:
		return dst, err
	case v.InRoom():
		return dst[:len(dst)+len(v.Entry.Value)], nil
	}
	return append(dst, v.Entry.Value...), nil
}

// GetMany returns the values of keys, with nil for an absent one.
func GetMany(from Source, keys [][]byte) ([][]byte, error) {
	r, err := openReader(from, values.Options{})
	if err != nil {
		return nil, err
	}
	defer r.release()
	found := make([][]byte, len(keys))
	rest := found
	for chunk := range slices.Chunk(keys, values.MaxCommands) {
		r.fetcher.Expect(len(rest))
		if err := r.getMany(chunk, rest); err != nil {
			return nil, err
		}
		rest = rest[len(chunk):]
	}
	return found, nil
}

func (r *reader) get(key []byte) (*values.Value, error) {
	r.meters().gets.Add(1)
	asked, err := r.request(key)
	switch {
	case err != nil:
		return nil, err
	case !asked:
		return nil, device.ErrNotFound
	}
	r.fetcher.Run()
	return r.outcome(0, key)
}

func (r *reader) getMany(keys, found [][]byte) error {
	r.meters().gets.Add(uint64(len(keys)))
	r.fetcher.Reset()
	askedFor := make([]int, 0, len(keys))
	for i, key := range keys {
		asked, err := r.request(key)
		if err != nil {
			return err
		}
		if asked {
			askedFor = append(askedFor, i)
		}
	}
	r.fetcher.Run()
	for n, i := range askedFor {
		v, err := r.outcome(n, keys[i])
		if err == nil {
			found[i] = v.Entry.Value
		} else if !errors.Is(err, device.ErrNotFound) {
			return err
		}
	}
	return nil
}

// request asks the fetcher for key's value, unless the key is known to be absent.
func (r *reader) request(key []byte) (asked bool, err error) {
	state, e := r.moment.State(), &r.entry
	if err := state.CheckOwns(key); err != nil {
		return false, err
	}
	if !r.own.get(key, e) && !r.moment.InTables(key, e) {
		switch verdict, err := state.Index.Find(key, e, &r.tally); verdict {
		case index.Absent:
			return false, r.explain(err)
		case index.AskHome:
			r.fetcher.AddHome(key)
			return true, nil
		}
	}
	if e.Flags&index.Deleted != 0 {
		return false, nil
	}
	r.fetcher.Add(e)
	return true, nil
}

// outcome returns the fetcher's i-th value, which is key's. If a home gave no good answer, the index has the last word.
func (r *reader) outcome(i int, key []byte) (*values.Value, error) {
	f := &r.fetcher
	v := f.Value(i)
	if v.Err == nil || !v.Guessed() || r.engine.Err() != nil {
		return v, r.explain(v.Err)
	}
	found, err := r.moment.State().Index.Get(key, &r.entry, &r.tally)
	switch {
	case err != nil:
		return nil, r.explain(err)
	case !found || r.entry.Flags&index.Deleted != 0:
		return nil, device.ErrNotFound
	}
	f.Add(&r.entry)
	f.Run()
	v = f.Value(f.Len() - 1)
	return v, r.explain(v.Err)
}
