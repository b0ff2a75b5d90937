package readstate

import "github.com/kvrangedb/kvr/kvrangedb/internal/logtable"

// TableFootprint returns the memory of the tables of the current state, of pinned ones, and of others, each counted once.
func (s *States) TableFootprint(others ...*logtable.Table) (bytes int64) {
	counted := map[*logtable.Table]bool{}
	count := func(tables []*logtable.Table) {
		for _, t := range tables {
			if !counted[t] {
				counted[t] = true
				bytes += t.Footprint()
			}
		}
	}
	count(others)
	count(s.Current().Tables)
	for _, old := range s.OldReaders() {
		count(old.Tables)
	}
	return bytes
}
