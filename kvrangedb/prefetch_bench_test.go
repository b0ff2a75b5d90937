package kvrangedb_test

import (
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// BenchmarkHintedScan scans 50 scattered values on the model of the paper's drive, with prefetch and without.
func BenchmarkHintedScan(b *testing.B) {
	const keys, length = 20_000, 50
	drive, err := simkv.NewMemory(simkv.Config{Profile: "pm983"})
	if err != nil {
		b.Fatal(err)
	}
	c := openCounted(b, drive)
	c.load(0, keys, 1000)
	var took [2]time.Duration
	for b.Loop() {
		for i, opts := range []kvrangedb.Options{{ValueCacheSize: -1}, {ValueCacheSize: -1, DisablePrefetch: true}} {
			c.reopenAsIs(opts)
			c.scan(kvrangedb.IterOptions{KeysOnly: true}, nil, keys)
			start := time.Now()
			for n := range 100 {
				c.scan(kvrangedb.IterOptions{ScanLength: length}, scattered(n), length)
			}
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[0].Microseconds())/100/float64(b.N), "µs/hinted-scan")
	b.ReportMetric(float64(took[1])/float64(took[0]), "x-no-prefetch")
}
