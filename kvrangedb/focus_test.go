package kvrangedb_test

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// The store is only read from, so nothing but the queries can make its worker rebuild the filters.
func TestRangeFilterAdaptsUnaskedAndRemembers(t *testing.T) {
	const n, queries, goal = 60_000, 2000, 0.02
	key := func(x uint64) []byte { return binary.BigEndian.AppendUint64(nil, x) }
	c, random := openCounted(t, memory(t, simkv.Config{})), rand.New(rand.NewPCG(1, 2))
	for i := range n {
		c.must(c.Put(scattered(i)[:8], scattered(i)[:8]))
	}
	ranges := func(width uint64) func() kvrangedb.IterOptions {
		return func() kvrangedb.IterOptions {
			start := random.Uint64N(math.MaxUint64 - width)
			return kvrangedb.IterOptions{LowerBound: key(start), UpperBound: key(start + width), KeysOnly: true}
		}
	}
	prefixes := func(length int) func() kvrangedb.IterOptions {
		return func() kvrangedb.IterOptions {
			return kvrangedb.IterOptions{Prefix: key(random.Uint64())[:length], KeysOnly: true}
		}
	}
	shareThatReads := func(query func() kvrangedb.IterOptions) float64 {
		var empty, reading float64
		for empty < queries {
			var found int
			if reads := c.cost(func() { found = c.scan(query(), nil, 1) }).Reads; found == 0 {
				empty, reading = empty+1, reading+float64(min(1, reads))
			}
		}
		return reading / empty
	}
	for _, q := range []struct {
		name  string
		query func() kvrangedb.IterOptions
	}{
		{"a tenth of the mean gap", ranges(math.MaxUint64 / n / 10)},
		{"prefixes of 3 bytes", prefixes(3)},
		{"prefixes of 5 bytes", prefixes(5)},
		{"a thousandth of the mean gap", ranges(math.MaxUint64 / n / 1000)},
	} {
		c.reopenAsIs(uncached)
		first := shareThatReads(q.query)
		for rounds, share := 0, first; share > goal; rounds, share = rounds+1, shareThatReads(q.query) {
			if rounds == 1000 {
				t.Fatalf("%s: %.3f still read the device", q.name, share)
			}
		}
		c.reopen(uncached)
		share := shareThatReads(q.query)
		if t.Logf("%s: %.4f read the device at first, and %.4f after a reopen", q.name, first, share); share > goal {
			t.Fail()
		}
	}
}
