package lsm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/memory"
	"github.com/kvrangedb/kvr/internal/index"
)

// getAtRandom looks up so many of the first keys that entry makes.
func (m *modelled) getAtRandom(gets, keys int, entry func(int) index.Entry) {
	m.Helper()
	random := rand.New(rand.NewPCG(uint64(gets), 1))
	for range gets {
		var got index.Entry
		want := entry(random.IntN(keys))
		if found, err := m.Get(want.Key, &got, new(index.Tally)); !found || !sameEntry(got, want) {
			m.Fatalf("key %q is %+v, %v", want.Key, got, err)
		}
	}
}

// reloadWithin goes on with an index that has a budget to itself.
func (m *modelled) reloadWithin(limit int64) *memory.Budget {
	budget := memory.NewBudget(limit)
	m.index.Memory = budget.NewAccount()
	m.reload()
	return budget
}

func TestViewsAndFiltersLoadOnDemand(t *testing.T) {
	const keys, gets = 400_000, 5000
	m := newModelled(t, storeConfig())
	m.fill(keys, 3, randomEntry)
	m.compact(index.FoldAll)
	m.reload()
	stored := m.Stats().StoredBytes
	if t.Logf("%.1f B a key on the device", float64(stored)/keys); stored > 30*keys {
		t.Fail()
	}

	t.Run("an open and one Get", func(t *testing.T) {
		var budget *memory.Budget
		did := m.cost(func() {
			budget = m.reloadWithin(memory.Unlimited)
			m.getAtRandom(1, keys, randomEntry)
		})
		if t.Logf("%d B read, %d B held", did.BytesRead, budget.Used()); did.BytesRead > keys/8 || budget.Used() > keys/4 {
			t.Fail()
		}
	})

	m.readSections()
	views := m.Stats().ViewBytes
	// With no room for the filters, and little for blocks, a Get still reads just its block. With room for half of the
	// views, every other Get reads a view as well.
	for limit, readsPerGet := range map[int64]float64{views * 5 / 4: 1.15, views / 2: 1.75} {
		t.Run(fmt.Sprint("a budget of ", limit), func(t *testing.T) {
			budget := m.reloadWithin(limit * 3 / 2) // caches fill two thirds of a budget
			m.getAtRandom(gets/2, keys, randomEntry)
			did := m.cost(func() { m.getAtRandom(gets, keys, randomEntry) })
			t.Logf("%.2f reads and %d B for each Get, with %+v", float64(did.Reads)/gets, did.BytesRead/gets, budget.Usage())
			if float64(did.Reads) > readsPerGet*gets || did.BytesRead > 16<<10*gets || budget.Used() > limit*11/10 {
				t.Fail()
			}
		})
	}

	t.Run("absent keys", func(t *testing.T) {
		m.reloadWithin(memory.Unlimited)
		reading := 0
		for i := range gets {
			if m.cost(func() { m.checkKey(randomEntry(keys + i).Key) }).Reads > 0 {
				reading++
			}
		}
		if t.Logf("%d of the first %d read the device", reading, gets); reading > gets/100 {
			t.Fail()
		}
	})
}

func TestReplacedLayerLeavesTheCacheWithItsLastReader(t *testing.T) {
	m, _ := newLarge(t, 5000, 0)
	budget := m.reloadWithin(memory.Unlimited)
	empty := budget.Used()
	m.readSections()
	if budget.Used() <= empty {
		t.Fatal("views and filters are not counted")
	}
	// A replica does this, and no edit says what has been replaced.
	loaded, directory, err := m.index.Load(m.directory.Pages(), index.LoadOptions{})
	m.must(err)
	m.Version, m.directory = loaded.(*Version), directory
	for tries := 0; budget.Used() != empty; tries++ {
		if runtime.GC(); tries == 1000 {
			t.Fatalf("%d B are held, and %d before", budget.Used(), empty)
		}
	}
}

func TestTimeSeriesTakesUnderHalfOfItsRawBytes(t *testing.T) {
	const keys, raw = 200_000, 30 + 8
	m := newModelled(t, storeConfig())
	m.fill(keys, 2, seriesEntry)
	m.compact(index.Rewrite)
	m.getAtRandom(1000, keys, seriesEntry)
	stored := m.Stats().StoredBytes
	if t.Logf("%.1f B a key", float64(stored)/keys); stored > raw*keys/2 {
		t.Fail()
	}
}

func TestLongSharedPrefixesAreHeldOnce(t *testing.T) {
	for _, c := range []struct{ prefix, tenants, keys int }{{1 << 10, 1, 20_000}, {1 << 10, 8, 20_000}, {16<<10 - 16, 1, 4000}} {
		entry := func(i int) index.Entry {
			e := randomEntry(i)
			e.Key = append(bytes.Repeat([]byte{byte(i % c.tenants)}, c.prefix), e.Key...)
			return e
		}
		m := newModelled(t, storeConfig())
		m.fill(c.keys, 4, entry)
		m.reload()
		m.readSections()
		m.getAtRandom(1000, c.keys, entry)
		s := m.Stats()
		held, stored := float64(s.ViewBytes+s.RangeFilterBytes)/float64(c.keys), float64(s.StoredBytes)/float64(c.keys)
		t.Logf("%+v: views and filters take %.1f B a key, and the device %.0f, in %d layers", c, held, stored, s.Layers)
		if held > 16 || stored > 64+float64(c.prefix)/20 {
			t.Fail()
		}
		m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) { t.Error(d) }))
	}
}
