package index

import "github.com/kvrangedb/kvr/internal/base/storeerr"

// EachReadable calls visit with the entries of r in key order, tombstones included, until it returns false. It goes
// round damage, and leaves the cache as it is.
func EachReadable(v Version, r Range, visit func(*Entry) bool) error {
	scanner := v.Scan(r, nil, nil)
	for from := r.Start; ; {
		for e := scanner.Seek(from, Forward); e != nil; e = scanner.Step() {
			if !r.Contains(e.Key) || !visit(e) {
				return nil
			}
			from = e.Key
		}
		if err := scanner.Err(); !storeerr.IsDamage(err) {
			return err
		}
		from = v.NextBoundary(from)
		if from == nil || !r.Contains(from) {
			return nil
		}
	}
}
