package lsm

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/kvrangedb/kvr/internal/index"
)

// shareThatReads asks for so many ranges of a width, and returns the share of the empty ones that read the device.
func (m *modelled) shareThatReads(random *rand.Rand, queries int, width uint64) float64 {
	var empty, reading float64
	for range queries {
		start := random.Uint64N(-width)
		r := index.Range{Start: binary.BigEndian.AppendUint64(nil, start), End: binary.BigEndian.AppendUint64(nil, start+width)}
		var found []index.Entry
		reads := m.cost(func() { found = m.walk(r, index.Forward) }).Reads
		if len(found) == 0 {
			empty, reading = empty+1, reading+float64(min(1, reads))
		}
	}
	return reading / empty
}

func TestFiltersAreMadeAgainForTheRangesThatPass(t *testing.T) {
	const keys, gap = 30_000, 1 << 64 / 30_000
	config := storeConfig()
	config.CacheSize = 0
	m, random, wakes := newModelled(t, config), rand.New(rand.NewPCG(1, 2)), 0
	m.index.Wake = func() { wakes++ }
	m.fill(keys, 1, randomEntry)

	if share := m.shareThatReads(random, 1500, gap/10); share < 0.4 || wakes != 1 || !m.NeedsCompaction(index.Routine) {
		t.Fatalf("%.3f read the device at first, and the index asked %d times for a compaction", share, wakes)
	}
	run := bottomLayer(m).runs[0]
	if m.compact(index.Routine); bottomLayer(m).runs[0] != run {
		t.Error("the entries were written again")
	}
	wantFocused := func(when string) {
		t.Helper()
		m.reload()
		share := m.shareThatReads(random, 4000, gap/10)
		if t.Logf("%s: %.4f read the device", when, share); share > 0.02 || bottomLayer(m).wantsFocus() {
			t.Fail()
		}
	}
	wantFocused("after the fold")
	m.fill(100, 1, func(i int) index.Entry { return randomEntry(keys + i) })
	m.compact(index.FoldAll)
	wantFocused("after a small fold")
	m.fill(keys/10, 1, func(i int) index.Entry { return randomEntry(2*keys + i) })
	wantFocused("with a waiting layer")
	m.compact(index.Rewrite)
	wantFocused("after a rewrite")

	sound := m.image()
	m.remove(bottomLayer(m).sections[1].filtersPart.ref.ID())
	m.reload()
	if m.readSections(); len(m.image()) != len(sound) {
		t.Error("lost filters did not come out the same")
	}
}

func TestFiltersThatNoFocusWouldHelpStay(t *testing.T) {
	config := storeConfig()
	m := newModelled(t, config)
	m.fill(10_000, 1, randomEntry)
	for i := range 1000 {
		// Wide, and right beside a key.
		start := justAfter(randomEntry(i).Key)
		end := binary.BigEndian.AppendUint64(nil, binary.BigEndian.Uint64(start)+1<<30)
		m.walk(index.Range{Start: start, End: end}, index.Forward)
	}
	if m.NeedsCompaction(index.Routine) {
		t.Errorf("it wants %+v", m.partitions[0].focus())
	}
}
