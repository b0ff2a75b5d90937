package gc

import (
	"slices"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// survey is what one record of a stretch holds.
type survey struct {
	durable uint64
	entries []pack.Survivor
	// For each entry, the index's if that points at it, and else one with no key.
	current []index.Entry
	tally   index.Tally
	// err is the damage that kept the record from being judged.
	err error
}

// survey parses consecutive records, of which absent ones are nil, and looks their entries up. It reports whether
// one of those lacks its end.
func (c *collection) survey(first record.ID, records [][]byte) (surveys []survey, broken bool, err error) {
	surveys = c.blankSurveys(len(records))
	assembler := pack.Assembler{Span: c.config.Values.Layout.Span}
	// The index may be far larger than its cache, so the lookups overlap.
	lookups := record.NewQueue(c.config.Values.Device)
	for i, stored := range records {
		if stored == nil {
			broken, assembler = broken || assembler.Midway(), pack.Assembler{Span: assembler.Span}
			continue
		}
		v := &surveys[i]
		v.err = v.parse(first.Plus(uint64(i)), stored, &assembler)
		if v.err != nil {
			continue
		}
		if c.referrers != nil {
			c.referrers.judge(v)
			continue
		}
		lookups.Go(func() error {
			v.err = v.lookUp(c.index)
			if storeerr.IsDamage(v.err) {
				return nil
			}
			return v.err
		})
	}
	return surveys, broken || assembler.Midway(), lookups.Wait()
}

// blankSurveys takes back the memory of the last stretch's surveys.
func (c *collection) blankSurveys(n int) []survey {
	c.surveys = append(c.surveys, make([]survey, max(0, n-len(c.surveys)))...)
	for i := range c.surveys[:n] {
		v := &c.surveys[i]
		*v = survey{entries: v.entries[:0], current: v.current[:0]}
	}
	return c.surveys[:n]
}

// judgeAllDead is where judging starts.
func (v *survey) judgeAllDead() {
	v.current = append(v.current[:0], make([]index.Entry, len(v.entries))...)
}

func (v *survey) parse(id record.ID, stored []byte, assembler *pack.Assembler) error {
	r, err := pack.ParseRecord(stored, id)
	if err != nil {
		return err
	}
	v.durable = r.Durable
	return assembler.Add(id, &r, func(e pack.Survivor) error {
		v.entries = append(v.entries, e)
		return nil
	})
}

func (v *survey) lookUp(version index.Version) error {
	v.judgeAllDead()
	for i := range v.entries {
		e, current := &v.entries[i], &v.current[i]
		if op := e.Op(); op != pack.Put && op != pack.PutAway {
			continue
		}
		found, err := version.Get(e.Key, current, &v.tally)
		if err != nil {
			return err
		}
		l := values.Locate(current)
		if !found || l.ID != e.From.ID || l.Offset != e.From.Offset {
			*current = index.Entry{}
		} else {
			// Left as it is, each entry would keep a block of the index in memory for the whole step.
			current.Key, current.Payload = e.Key, slices.Clone(current.Payload)
		}
	}
	return nil
}
