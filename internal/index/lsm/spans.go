package lsm

import (
	"bytes"
	"slices"
	"sort"

	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/index"
)

// span is a range of keys, and what is noted of it.
type span[T any] struct {
	index.Range
	note T
}

// spans is in key order. None is empty, and no two overlap. No method changes it.
type spans[T any] []span[T]

// from returns those that end after key.
func (s spans[T]) from(key []byte) spans[T] {
	return s[sort.Search(len(s), func(i int) bool { return !endsBy(s[i].Range, key) }):]
}

// endsBy reports whether all of r is below key.
func endsBy(r index.Range, key []byte) bool { return r.End != nil && bytes.Compare(r.End, key) <= 0 }

// at returns the span that has key, or nil.
func (s spans[T]) at(key []byte) *span[T] {
	if rest := s.from(key); len(rest) > 0 && bytes.Compare(rest[0].Start, key) <= 0 {
		return &rest[0]
	}
	return nil
}

// firstIn returns the first span that has a key of r, or nil.
func (s spans[T]) firstIn(r index.Range) *span[T] {
	if rest := s.from(r.Start); len(rest) > 0 && !rest[0].Intersect(r).Empty() {
		return &rest[0]
	}
	return nil
}

// within returns the parts that lie in r.
func (s spans[T]) within(r index.Range) (parts spans[T]) {
	for _, part := range s.from(r.Start) {
		part.Range = part.Intersect(r)
		if part.Empty() {
			break
		}
		parts = append(parts, part)
	}
	return parts
}

// without returns the parts of s that lie in none of removed.
func without[T, U any](s spans[T], removed spans[U]) (parts spans[T]) {
	for _, rest := range s {
		gone := false
		for _, hole := range removed.within(rest.Range) {
			if bytes.Compare(rest.Start, hole.Start) < 0 {
				parts = append(parts, span[T]{index.Range{Start: rest.Start, End: hole.Start}, rest.note})
			}
			rest.Start, gone = hole.End, hole.End == nil
		}
		if !gone && !rest.Empty() {
			parts = append(parts, rest)
		}
	}
	return parts
}

// inKeyOrder returns the spans of a and b together. They may overlap.
func inKeyOrder[T any](a, b spans[T]) []span[T] {
	both := slices.Concat(a, b)
	slices.SortFunc(both, func(a, b span[T]) int { return bytes.Compare(a.Start, b.Start) })
	return both
}

func cloneRange(r index.Range) index.Range {
	return index.Range{Start: slices.Clone(r.Start), End: slices.Clone(r.End)}
}

func (s spans[T]) append(b []byte, appendNote func([]byte, T) []byte) []byte {
	return wire.AppendList(b, s, func(s span[T], b []byte) []byte {
		return appendNote(wire.AppendBytes(wire.AppendBytes(b, s.Start), s.End), s.note)
	})
}

func readSpans[T any](in *wire.Reader, readNote func() T) spans[T] {
	s := wire.List(in, func(in *wire.Reader) span[T] {
		r := cloneRange(index.Range{Start: in.Bytes(), End: in.Bytes()})
		if len(r.End) == 0 {
			r.End = nil
		}
		return span[T]{r, readNote()}
	})
	for i := range s {
		in.Require(!s[i].Empty() && (i == 0 || endsBy(s[i-1].Range, s[i].Start)))
	}
	return s
}
