package storetest

import (
	"context"
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func (r *run) compareGet(theirs oracle, key, got []byte, err error) {
	want, present := theirs.get(key)
	if !present {
		if !errors.Is(err, kvrangedb.ErrNotFound) {
			r.must(errors.Join(fmt.Errorf("absent key %q gives %.40q", key, got), err))
		}
		return
	}
	r.must(err)
	r.same("the value", key, got, want.value)
}

func (r *run) compareGets(ours kvrangedb.Reader, theirs oracle) {
	key := r.Key()
	switch r.IntN(8) {
	case 0:
		keys := [][]byte{key, key}
		for range r.IntN(30) {
			keys = append(keys, r.Key())
		}
		values, err := ours.GetMany(keys)
		r.must(err)
		for i, value := range values {
			var err error
			if value == nil {
				err = kvrangedb.ErrNotFound
			}
			r.compareGet(theirs, keys[i], value, err)
		}
	case 1:
		got, err := ours.AppendValue(append(make([]byte, 0, r.IntN(6*r.PackSize)), 'x'), key)
		r.same("the start of the buffer", key, got[:1], []byte("x"))
		r.compareGet(theirs, key, got[1:], err)
	default:
		got, err := ours.Get(key)
		r.compareGet(theirs, key, got, err)
	}
}

// iterators is the two sides of a scan.
type iterators struct {
	*run
	ours   *kvrangedb.Iterator
	theirs *cursor
}

func (r *run) iterate(ours kvrangedb.Reader, theirs oracle, opts kvrangedb.IterOptions) *iterators {
	it, err := ours.NewIter(&opts)
	r.must(err)
	return &iterators{run: r, ours: it, theirs: theirs.cursor(opts)}
}

func (its *iterators) agree(move string, got, want, withValue bool) bool {
	its.must(its.ours.Err())
	if got != want || got != its.ours.Valid() {
		its.must(fmt.Errorf("%s with %q gives %v at %q, want %v", move, fmt.Sprint(its.theirs.opts), got, its.ours.Key(), want))
	}
	if !got {
		return false
	}
	key, value, tag := its.theirs.key, its.theirs.value, its.theirs.tag
	if withValue {
		ourValue, err := its.ours.Value()
		its.must(err)
		its.same("the value after "+move, key, ourValue, value)
	}
	its.same("the key after "+move, key, its.ours.Key(), key)
	its.same("the tag after "+move, key, its.ours.Tag(), tag)
	return true
}

func (its *iterators) close() { its.must(its.ours.Close()) }

func (r *run) compareScan(ours kvrangedb.Reader, theirs oracle) {
	opts := kvrangedb.IterOptions{ScanLength: []int{0, 1, 2, 7, 1000}[r.IntN(5)], KeysOnly: r.IntN(5) == 0}
	switch r.IntN(4) {
	case 0:
		opts.LowerBound, opts.UpperBound = r.Bound(), r.Bound()
	case 1:
		opts.LowerBound, opts.UpperBound = r.Range()
	case 2:
		opts.Prefix, opts.UpperBound = r.Bound(), r.Bound()
	}
	its := r.iterate(ours, theirs, opts)
	defer its.close()
	if r.IntN(10) == 0 && ours == kvrangedb.Reader(r.db) {
		r.write(3) // which the iterators must not see
	}
	valid, forward := false, true
	for range 1 + r.IntN(25) {
		withValue, key := r.IntN(3) > 0, r.Bound()
		if r.IntN(8) == 0 {
			forward = !forward
		}
		switch seek, toEnd := !valid || r.IntN(12) == 0, r.IntN(4) == 0; {
		case seek && forward && toEnd:
			valid = its.agree("First", its.ours.First(), its.theirs.first(), withValue)
		case seek && toEnd:
			valid = its.agree("Last", its.ours.Last(), its.theirs.last(), withValue)
		case seek && forward:
			valid = its.agree("Seek", its.ours.Seek(key), its.theirs.seek(key), withValue)
		case seek:
			valid = its.agree("SeekLT", its.ours.SeekLT(key), its.theirs.seekLT(key), withValue)
		case forward:
			valid = its.agree("Next", its.ours.Next(), its.theirs.next(), withValue)
		default:
			valid = its.agree("Prev", its.ours.Prev(), its.theirs.prev(), withValue)
		}
		if !valid && r.IntN(2) == 0 {
			break
		}
	}
}

func (r *run) compareAll() {
	its := r.iterate(r.db, r.oracle, kvrangedb.IterOptions{})
	defer its.close()
	for ok := its.agree("First", its.ours.First(), its.theirs.first(), true); ok; {
		ok = its.agree("Next", its.ours.Next(), its.theirs.next(), true)
	}
	report, err := r.db.Check(context.Background(), nil)
	r.must(err)
	if len(report.Damage) > 0 {
		r.must(fmt.Errorf("the checker finds %v", report.Damage))
	}
}
