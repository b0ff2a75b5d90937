package kvrangedb

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kvrangedb/kvr/internal/index"
)

// walk is an open iterator, and where it should be.
type walk struct {
	it *Iterator
	// A value that was read ahead can fail long after, so all of a walk counts as one call.
	call    call
	bounded bool
	want    contents
	keys    []string
	// at is an index of keys, or one past either end. Before the first move it is both of those.
	at    int
	moved bool
}

// mostWalks is how many iterators an actor leaves open.
const mostWalks = 2

func (a *actor) startWalk(r Reader, truth truth) error {
	opts := &IterOptions{ScanLength: oneOf(a.Gen, 0, 0, 3, 30, 300), KeysOnly: a.IntN(6) == 0}
	switch a.IntN(4) {
	case 0:
		opts.LowerBound, opts.UpperBound = a.Range()
	case 1:
		opts.LowerBound, opts.UpperBound = a.Bound(), a.Bound()
	case 2:
		opts.Prefix = a.Bound()
	}
	w := &walk{call: a.sim.beginCall(), want: truth.within(index.Range{Start: opts.LowerBound, End: opts.UpperBound})}
	maps.DeleteFunc(w.want, func(key, _ string) bool { return !strings.HasPrefix(key, string(opts.Prefix)) })
	w.keys, w.bounded = slices.Sorted(maps.Keys(w.want)), opts.LowerBound != nil || opts.UpperBound != nil || opts.Prefix != nil
	var err error
	w.it, err = r.NewIter(opts)
	if err != nil {
		return a.sim.excuse(w.call, err)
	}
	a.walks = append(a.walks, w)
	return a.resume(len(a.walks) - 1)
}

// resume takes some steps of the i-th walk, and mostly ends it.
func (a *actor) resume(i int) (err error) {
	w, forward := a.walks[i], a.IntN(2) == 0
	for steps := 1 + a.IntN(oneOf(a.Gen, 4, 24)); steps > 0 && err == nil; steps-- {
		if a.IntN(12) == 0 {
			forward = !forward
		}
		var valid bool
		if a.IntN(12) == 0 || !w.moved && a.IntN(2) == 0 {
			valid = w.seek(a.Bound(), forward)
		} else {
			valid = w.step(forward)
			a.sim.reach.countIf(stepsForward, valid && forward)
			a.sim.reach.countIf(stepsBackward, valid && !forward)
		}
		a.sim.reach.countIf(stepsWithinBounds, valid && w.bounded)
		a.sim.reach.countIf(tagsRead, len(w.it.Tag()) > 0)
		err = w.verify(valid, a.IntN(8) > 0)
	}
	w.call.meetsHarm = a.sim.harm.stopsScans() || w.it.Valid() && a.sim.harm.mayLose(w.want, w.it.Key())
	if err != nil || len(a.walks) > mostWalks || a.IntN(3) > 0 {
		_ = w.it.Close() // verify has seen its error
		a.walks = slices.Delete(a.walks, i, i+1)
	}
	return a.sim.excuse(w.call, err)
}

// seek takes nil for the far end.
func (w *walk) seek(key []byte, forward bool) bool {
	w.at, _ = slices.BinarySearch(w.keys, string(key))
	w.moved = true
	switch {
	case forward && key == nil:
		return w.it.First()
	case forward:
		return w.it.Seek(key)
	case key == nil:
		w.at = len(w.keys) - 1
		return w.it.Last()
	}
	w.at--
	return w.it.SeekLT(key)
}

func (w *walk) step(forward bool) bool {
	first := !w.moved
	w.moved = true
	if forward {
		if first {
			w.at = -1
		}
		w.at = min(w.at+1, len(w.keys))
		return w.it.Next()
	}
	if first {
		w.at = len(w.keys)
	}
	w.at = max(w.at-1, -1)
	return w.it.Prev()
}

// verify returns errWrong if the iterator is not where it should be, and else its failure.
func (w *walk) verify(valid, withValue bool) error {
	if !valid && w.it.Err() != nil {
		return w.it.Err()
	}
	var key string
	if w.at >= 0 && w.at < len(w.keys) {
		key = w.keys[w.at]
	}
	if valid != (key != "") || string(w.it.Key()) != key {
		return fmt.Errorf("%w: an iterator is at %q (valid: %v); want %q", errWrong, w.it.Key(), valid, key)
	}
	if !valid {
		return nil
	}
	if tag := tagOf(w.want[key]); !bytes.Equal(w.it.Tag(), tag) {
		return fmt.Errorf("%w: the tag of %q is %x; want %x", errWrong, key, w.it.Tag(), tag)
	}
	if !withValue {
		return nil
	}
	value, err := w.it.Value()
	if err == nil && string(value) != w.want[key] {
		return fmt.Errorf("%w: an iterator has %.16q for %q; want %.16q", errWrong, value, key, w.want[key])
	}
	return err
}
