package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/internal/index"
)

// contents is what a store should hold.
type contents map[string]string

// modelWrite is a put, or with ranged a range delete, or else a delete.
type modelWrite struct {
	key, value  []byte
	put, ranged bool
}

func (w modelWrite) covers(key []byte) bool {
	if w.ranged {
		return index.Range{Start: w.key, End: w.value}.Contains(key)
	}
	return bytes.Equal(w.key, key)
}

func (c contents) apply(batch []modelWrite) {
	for _, w := range batch {
		switch {
		case w.put:
			c[string(w.key)] = string(w.value)
		case w.ranged:
			maps.DeleteFunc(c, func(key, _ string) bool { return w.covers([]byte(key)) })
		default:
			delete(c, string(w.key))
		}
	}
}

func difference(got, want contents) string {
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if value, ok := got[key]; !ok || value != want[key] {
			return fmt.Sprintf("key %q is %.16q (present: %v), want %.16q", key, value, ok, want[key])
		}
	}
	return fmt.Sprintf("it has %d keys, want %d", len(got), len(want))
}

func readContents(r Reader) (contents, error) {
	it, err := r.NewIter(nil)
	if err != nil {
		return nil, err
	}
	c := contents{}
	var last []byte
	for key, value := range it.All() {
		if bytes.Compare(last, key) >= 0 {
			return nil, errors.Join(fmt.Errorf("key %q follows %q", key, last), it.Close())
		}
		c[string(key)], last = string(value), append(last[:0], key...)
	}
	return c, it.Close()
}

// agrees returns errWrong if a Get of key that succeeds differs from c, and else the Get's failure.
func (c contents) agrees(r Reader, key []byte) error {
	got, err := r.Get(key)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	if want, ok := c[string(key)]; ok != (err == nil) || string(got) != want {
		return fmt.Errorf("%w: Get(%q) = %.16q (present: %v); want %.16q (present: %v)", errWrong, key, got, err == nil, want, ok)
	}
	return nil
}

var errWrong = errors.New("wrong result")
