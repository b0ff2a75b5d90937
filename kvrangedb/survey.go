package kvrangedb

import (
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index/lsm"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// survey is what one record of a stretch holds.
type survey struct {
	entries []pack.Survivor
	// For each entry, the index's if that points at it, and else one with no key.
	current []lsm.Entry
	tally   lsm.Tally
	// err is the damage that kept the record from being judged.
	err error
}

// survey parses consecutive records, and looks their entries up. It reports whether one of those lacks its end.
func (c *collection) survey(first record.ID, values [][]byte) (surveys []survey, broken bool, err error) {
	surveys = make([]survey, len(values))
	assembler := pack.Assembler{Span: c.db.super.Layout.Span}
	// The index may be far larger than its cache, so the lookups overlap.
	lookups := record.NewQueue(c.db.dev)
	for i, value := range values {
		if value == nil {
			broken, assembler = broken || assembler.Midway(), pack.Assembler{Span: assembler.Span}
			continue
		}
		id, v := first.Plus(uint64(i)), &surveys[i]
		var r pack.Record
		if r, v.err = pack.ParseRecord(value, id); v.err == nil {
			v.err = assembler.Add(id, &r, func(e pack.Survivor) error {
				v.entries = append(v.entries, e)
				return nil
			})
		}
		if v.err == nil {
			lookups.Go(func() error {
				if v.err = v.lookUp(c.index); isDamage(v.err) {
					return nil
				}
				return v.err
			})
		}
	}
	return surveys, broken || assembler.Midway(), lookups.Wait()
}

func (v *survey) lookUp(index *lsm.Version) error {
	v.current = make([]lsm.Entry, len(v.entries))
	for i := range v.entries {
		e, current := &v.entries[i], &v.current[i]
		if op := e.Op(); op != pack.Put && op != pack.PutAway {
			continue
		}
		found, err := index.Get(e.Key, current, &v.tally)
		if err != nil {
			return err
		}
		if l := locate(current); !found || l.ID != e.From.ID || l.Offset != e.From.Offset {
			*current = lsm.Entry{}
		}
	}
	return nil
}
