package flex

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/flex/flextree"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Report is the result of a check.
type Report struct {
	// Summary is what the records say, after the repair if there was one. Compare it with your own.
	Summary Summary
	// Damaged lists the ranges that cannot be read, in order.
	Damaged []Range
	// Leaked counts the records that nothing refers to.
	Leaked int
	// Problems describes the faults, those above included. It is empty if the space is sound.
	Problems []string
}

// Check reads every record of the space and reports what is wrong. Damage is not an error.
// It holds off all other use of the space, and needs about 100 bytes of memory for each extent.
func (s *Space) Check(ctx context.Context) (Report, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v, err := s.survey(ctx)
	return v.Report, err
}

// survey is what the store holds for a space, read afresh.
type survey struct {
	Report
	space *Space
	buf   *buffer

	index       *index // nil unless the space is large
	headLost    bool
	logLost     bool    // index is as it was before a lost log record
	unreadable  []Range // within index
	known       map[name]bool
	leaked      [][]byte          // keys
	wrongUsages map[uint64][]byte // by record, what the usage should be; nil if there should be none
	lastRecord  uint64            // the highest in any key or extent
}

// placed is an extent with its offset, or flextree.Detached.
type placed struct {
	off int64
	flextree.Extent
}

func (s *Space) survey(ctx context.Context) (*survey, error) {
	v := &survey{space: s, buf: takeBuffer(), known: make(map[name]bool), wrongUsages: make(map[uint64][]byte)}
	defer v.buf.release()
	err := v.readRoot()
	if err == nil && v.index != nil {
		err = v.readExtents(ctx)
	}
	if err == nil {
		err = v.listKeys(ctx)
	}
	if err != nil {
		return v, err
	}
	v.unreadable = mergeRanges(v.unreadable)
	v.Damaged = v.unreadable
	if size := max(s.size, v.Summary.Size); (v.headLost || v.logLost) && size > 0 {
		v.Damaged = []Range{{0, size}}
	}
	for _, r := range v.Damaged {
		v.problem("%d bytes at offset %d cannot be read", r.Len, r.Off)
	}
	if v.Leaked = len(v.leaked); v.Leaked > 0 {
		v.problem("%d records are leaked", v.Leaked)
	}
	if len(v.wrongUsages) > 0 {
		v.problem("the live bytes of %d data records are counted wrongly", len(v.wrongUsages))
	}
	return v, nil
}

func (v *survey) problem(format string, args ...any) {
	v.Problems = append(v.Problems, fmt.Sprintf(format, args...))
}

// readRoot reads the head and the log.
func (v *survey) readRoot() error {
	s := v.space
	if s.size == 0 {
		return nil // so any record is leaked
	}
	v.known[headName] = true
	h, err := s.readHead(v.buf)
	if err == nil && h.large {
		h.tree, h.body = bytes.Clone(h.tree), bytes.Clone(h.body)
		v.index, err = s.readIndex(h, wholeLog, v.buf)
		if v.logLost = v.index != nil && errors.Is(err, device.ErrCorrupt); v.logLost {
			v.problem("the latest changes are lost: %v", err)
			v.index, err = s.readIndex(h, v.index.logRecords, v.buf)
		}
	}
	if err == nil && !h.large && h.size == 0 && s.size > 0 {
		err = corruptf("it is missing")
	}
	switch {
	case errors.Is(err, device.ErrCorrupt):
		v.problem("the head is lost: %v", err)
		v.headLost, v.index, v.Summary = true, nil, Summary{Size: max(s.size, 0)}
	case err != nil:
		return err
	case h.large:
		v.Summary = Summary{v.index.tree.Size(), v.index.tree.Mapped()}
		for i := range v.index.logRecords {
			v.known[name{kindLog, uint64(i)}] = true
		}
	default:
		v.Summary = Summary{h.size, int64(len(h.data))}
	}
	if s.size != UnknownSize && s.size != v.Summary.Size {
		v.problem("the records hold %d bytes, not %d", v.Summary.Size, s.size)
	}
	return nil
}

// readExtents audits the tree, and checks each extent against its data record.
func (v *survey) readExtents(ctx context.Context) error {
	var extents []placed
	audit, err := v.index.tree.Audit(func(off int64, e flextree.Extent) error {
		if e.HasRecord() {
			extents = append(extents, placed{off, e})
		} else if e.Record != flextree.Hole {
			v.lose(placed{off, e})
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	v.Problems = append(v.Problems, audit.Problems...)
	for id := range audit.Nodes {
		v.known[name{kindNode, id}] = true
	}
	slices.SortFunc(extents, func(a, b placed) int {
		return cmp.Or(cmp.Compare(a.Record, b.Record), cmp.Compare(a.Skip, b.Skip))
	})
	for len(extents) > 0 {
		n := 1
		for n < len(extents) && extents[n].Record == extents[0].Record {
			n++
		}
		if err := cmp.Or(ctx.Err(), v.readRecord(extents[:n])); err != nil {
			return err
		}
		extents = extents[n:]
	}
	if v.lastRecord >= v.index.nextRecord {
		v.problem("data record %d is named before it was written", v.lastRecord)
	}
	return nil
}

func (v *survey) lose(e placed) {
	if e.off != flextree.Detached {
		v.unreadable = append(v.unreadable, Range{e.off, e.Len})
	}
}

// readRecord checks one data record and its usage against all its extents, in the order of their bytes.
func (v *survey) readRecord(extents []placed) error {
	record, recordLen := extents[0].Record, extents[0].RecordLen
	v.lastRecord = record
	v.known[name{kindData, record}], v.known[name{kindUsage, record}] = true, true
	stored, err := v.buf.get(v.space, name{kindData, record})
	if err != nil && !unreadable(err) {
		return err
	}
	if err != nil {
		stored = nil
	}
	u, sound := usage{storedLen: len(stored)}, true
	for _, e := range extents {
		s, last := spanOf(e.Extent), len(u.live)-1
		_, err := locate(stored, e.Extent)
		switch {
		case err != nil || e.RecordLen != recordLen || (last >= 0 && s.start < u.live[last].end):
			v.lose(e)
			sound = false
		case last >= 0 && s.start == u.live[last].end:
			u.live[last].end = s.end
		default:
			u.live = append(u.live, s)
		}
	}
	if !sound {
		return nil
	}
	var want []byte
	if u.live.total() < int(recordLen) {
		want = u.appendTo(nil)
	}
	got, err := v.buf.get(v.space, name{kindUsage, record})
	if err != nil && !unreadable(err) {
		return err
	}
	absent := errors.Is(err, device.ErrNotFound)
	if absent != (want == nil) || (!absent && (err != nil || !bytes.Equal(got, want))) {
		v.wrongUsages[record] = want
	}
	return nil
}

// listKeys finds the records that nothing has accounted for.
func (v *survey) listKeys(ctx context.Context) error {
	s := v.space
	it, err := s.engine.store.NewIter(kv.IterOptions{
		LowerBound: s.appendBound(nil, kindHead), UpperBound: s.appendBound(nil, kindEnd), KeysOnly: true,
	})
	if err != nil {
		return err
	}
	for ok := it.First(); ok && ctx.Err() == nil; ok = it.Next() {
		n, wellFormed := parseName(it.Key()[len(s.prefix):])
		if wellFormed && v.known[n] {
			continue
		}
		v.leaked = append(v.leaked, bytes.Clone(it.Key()))
		if n.kind == kindLog && v.index != nil && !v.logLost {
			v.logLost = true
			v.problem("the latest changes are lost: log record %d is missing", v.index.logRecords)
		}
	}
	return errors.Join(ctx.Err(), it.Err(), it.Close())
}

// mergeRanges sorts ranges that do not overlap, and joins those that touch.
func mergeRanges(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Off, b.Off) })
	var merged []Range
	for _, r := range ranges {
		if last := len(merged) - 1; last >= 0 && merged[last].Off+merged[last].Len == r.Off {
			merged[last].Len += r.Len
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}
