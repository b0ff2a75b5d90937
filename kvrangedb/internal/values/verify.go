package values

import (
	"bytes"
	"errors"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// errWrongGuess is the outcome of a home that does not answer for its key.
var errWrongGuess = errors.New("the home does not answer")

// verify checks a value's copy, and offers it to the cache.
func (f *Fetcher) verify(v *Value) (err error) {
	var stamp pack.Stamp
	switch {
	case v.from.ID.Kind == record.Home:
		stamp, err = v.Entry.VerifyHome(v.raw, v.from.ID)
	case v.apart != nil:
		v.Entry.Key, err = pack.VerifyApart(v.raw, v.apart, v.from)
		v.Entry.Value = v.apart
	case pack.IsShort(v.raw):
		err = v.Entry.VerifyShort(f.allocate(len(v.raw)+len(v.key)), v.raw, v.from, v.key)
	default:
		err = v.Entry.Verify(v.raw, v.from)
	}
	if err == nil {
		err = f.accept(v, stamp)
	}
	if err == nil && v.missed {
		f.cache.offer(placeOf(v.from), v.Entry.Raw, stamp)
	}
	return err
}

// accept checks that a sound entry is the one that was asked for.
func (f *Fetcher) accept(v *Value, stamp pack.Stamp) error {
	sameKey := bytes.Equal(v.Entry.Key, v.key)
	if v.guessed {
		if sameKey && f.state.IndexHas(stamp) {
			return nil
		}
		return errWrongGuess
	}
	// A packed entry was cut out by its length.
	sameLength := v.from.ID.Kind != record.Home || len(v.Entry.Raw) == int(v.from.Length)
	if sameKey && sameLength {
		return nil
	}
	return v.from.ID.Damaged("holds another value than the index says")
}

// fromCache reports whether the cache had the answer.
func (f *Fetcher) fromCache(v *Value) bool {
	at := placeOf(v.from)
	if !f.cache.serves(at.hash, f.opts.Scanning) {
		f.counts.CacheMisses++
		return false
	}
	if hit := f.cache.shardOf(at.hash).get(at); hit != nil {
		v.raw, v.done = f.allocate(len(hit.entry)), true
		copy(v.raw, hit.entry)
		v.Entry.Parse(v.raw)
		v.Err = f.accept(v, hit.stamp)
	} else {
		v.missed = f.fillsCache()
		v.done = f.fromRecentPack(v)
	}
	f.cache.noteLookup(at.hash, v.done)
	if v.done {
		f.counts.CacheHits++
	} else {
		f.counts.CacheMisses++
	}
	return v.done
}

// fillsCache reports false in a long pass, which is unlikely to want anything again.
func (f *Fetcher) fillsCache() bool { return f.pass.Records <= longPass }

// longPass is what a scan expects once it has read some thousands of values.
const longPass = 1 << 15

func (f *Fetcher) keepsPackOf(p pack.Pointer) bool {
	return f.cache != nil && p.Length <= f.cache.packs.small && f.cache.pays(f.opts.Scanning)
}

func (f *Fetcher) fromRecentPack(v *Value) bool {
	copyOut := func(stored []byte) {
		v.raw = f.allocate(int(v.from.Length))
		f.copyPart(v, 0, stored)
	}
	if !f.keepsPackOf(v.from) || !f.cache.packs.lend(v.from.ID, copyOut) {
		return false
	}
	if v.Err == nil && f.verify(v) == nil {
		return true
	}
	// The copy may have been garbled on its way from the device.
	f.cache.packs.forget(v.from.ID)
	v.Err = nil
	return false
}
