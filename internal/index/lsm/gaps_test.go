package lsm

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// destroy removes a block of r beyond repair, and returns the keys that it had.
func (m *modelled) destroy(r *run, block int) (keys []string) {
	m.Helper()
	b, err := m.index.readBlock(r, &r.slots[block])
	m.must(err)
	for i := range b.len() {
		keys = append(keys, string(b.key(i)))
	}
	m.must(m.dev.Delete(r.blockRef(&r.slots[block]).ID().Key()))
	m.must(m.dev.Delete(r.ref.ID().Key())) // its parity
	return keys
}

// meetDamage has maintenance read every partition.
func (m *modelled) meetDamage() {
	for _, p := range m.partitions {
		_, _ = m.SomeEntries(p.lower, func(*index.Entry) {}) // the partition notes the error
	}
}

func exciseAnywhere(e index.Edit) error { return e.Excise(index.Range{}) }

func (m *modelled) excise() {
	m.Helper()
	for m.meetDamage(); m.NeedsExcision(); {
		m.change(exciseAnywhere)
	}
}

// isLost reports whether a Get of key fails. If not, the answer must be right.
func (m *modelled) isLost(key string) bool {
	m.Helper()
	_, err := m.Get([]byte(key), new(index.Entry), nil)
	if err == nil {
		m.checkKey([]byte(key))
		return false
	}
	verdict, findErr := m.Find([]byte(key), new(index.Entry), new(index.Tally))
	if !errors.Is(err, index.ErrLost) || !errors.Is(findErr, device.ErrCorrupt) {
		m.Fatalf("key %q: Get gives %v, and Find %d, %v", key, err, verdict, findErr)
	}
	return true
}

// checkAroundGaps wants each scan to be right until it fails, and one that goes round damage to find all that Get can.
func (m *modelled) checkAroundGaps(r index.Range) {
	m.Helper()
	want := slices.DeleteFunc(inOrder(m.live), func(e index.Entry) bool { return !r.Contains(e.Key) })
	for dir, from := range map[index.Direction][]byte{index.Forward: r.Start, index.Backward: r.End} {
		rest, s := slices.Clone(want), m.Scan(r, nil, nil)
		if dir == index.Backward {
			slices.Reverse(rest)
		}
		for e := s.Seek(from, dir); e != nil && r.Contains(e.Key); e = s.Step() {
			if e.Flags&index.Deleted != 0 {
				continue
			}
			if len(rest) == 0 || !sameEntry(*e, rest[0]) {
				m.Fatalf("a scan of %v in direction %d is wrong at %q", r, dir, e.Key)
			}
			rest = rest[1:]
		}
		if err := s.Err(); !errors.Is(err, index.ErrLost) && (err != nil || len(rest) > 0) {
			m.Fatalf("a scan of %v in direction %d ends with %v, and lacks %d keys", r, dir, err, len(rest))
		}
	}
	var got []index.Entry
	m.must(index.EachReadable(m.Version, r, func(e *index.Entry) bool {
		if e.Flags&index.Deleted == 0 {
			got = append(got, *e)
		}
		return true
	}))
	want = slices.DeleteFunc(want, func(e index.Entry) bool { return m.isLost(string(e.Key)) })
	if !slices.EqualFunc(got, want, sameEntry) {
		m.Fatalf("going round the gaps in %v finds %d keys of %d", r, len(got), len(want))
	}
}

func (m *modelled) gaps() (gaps []index.Range) {
	m.must(m.Check(func(*index.Entry) error { return nil }, func(d index.Damage) {
		if gaps = append(gaps, d.Range); !errors.Is(d.Err, index.ErrLost) {
			m.Fatal(d)
		}
	}))
	return gaps
}

func TestLostBlockCostsItsOwnKeysUntilTheyAreWritten(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	lost := m.destroy(m.partitions[0].bottom().runs[0], 3)
	m.excise()
	m.reload()
	for key := range m.live {
		if m.isLost(key) != slices.Contains(lost, key) {
			t.Fatalf("key %q: lost is %v", key, m.isLost(key))
		}
	}
	m.add(map[string]index.Entry{
		lost[0]: {Key: []byte(lost[0]), Payload: []byte("new")}, lost[1]: {Key: []byte(lost[1]), Flags: index.Deleted},
	})
	m.compact(index.Rewrite)
	if m.isLost(lost[0]) || m.isLost(lost[1]) || !m.isLost(lost[2]) {
		t.Error("only the keys that were written should be back")
	}
	m.change(func(e index.Edit) error { return e.Cut([]byte(lost[5])) })
	m.checkAroundGaps(index.Range{})
	m.add(nil, m.gaps()...)
	m.expand()
	m.checkWhole()
}

// A check names the ranges between the keys that can be read, and there is none between a key and its successor.
func TestDeletingAroundNeighbouringKeysLeavesNoGap(t *testing.T) {
	m, _ := newLarge(t, 1000, 0)
	lost := m.destroy(m.partitions[0].bottom().runs[0], 3)
	m.excise()
	gaps, first, second := m.gaps(), []byte(lost[2]), justAfter([]byte(lost[2]))
	m.add(map[string]index.Entry{
		string(first): {Key: first, Payload: []byte("new")}, string(second): {Key: second, Payload: []byte("new")},
	})
	m.add(nil, index.Range{Start: gaps[0].Start, End: first}, index.Range{Start: justAfter(second), End: gaps[len(gaps)-1].End})
	m.expand()
	if left := m.gaps(); len(left) > 0 {
		t.Errorf("%v are left", left)
	}
	m.checkWhole()
}

func TestLostBlockOfAWaitingLayerSparesTheKeysUnderIt(t *testing.T) {
	m, _ := newLarge(t, 10_000, 0)
	m.add(numbered(0, 100_000, 500))
	lost := m.destroy(m.partitions[0].layers[0].runs[0], 1)
	m.excise()
	others := 0
	for key := range m.live {
		switch isLost, wasInBlock := m.isLost(key), slices.Contains(lost, key); {
		case wasInBlock && !isLost:
			t.Fatalf("key %q has an answer", key)
		case isLost && !wasInBlock:
			others++
		}
	}
	// Each would have to pass the layer's filter, and have the fingerprint of a lost neighbour.
	if others > len(lost)/4 {
		t.Errorf("a block of %d keys cost %d others", len(lost), others)
	}
	m.checkAroundGaps(index.Range{})
}

func TestFailedOrGarbledReadLosesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		fault simkv.Fault
		times int
	}{"garbled": {simkv.Fault{FlipBit: true}, readsToGiveUp}, "failed": {simkv.Fault{Err: errors.New("timeout")}, 1000}} {
		t.Run(name, func(t *testing.T) {
			m, _ := newLarge(t, 1000, 0)
			m.partitions[0].damaged.Store(true)
			m.dev.SetHook(func(command simkv.Command) simkv.Fault {
				if command.Op != simkv.OpRetrieve || c.times == 0 {
					return simkv.Fault{}
				}
				c.times--
				return c.fault
			})
			if c.fault.Err != nil {
				if err := m.Edit(func(*index.Entry) {}).Excise(index.Range{}); !errors.Is(err, c.fault.Err) {
					t.Fatalf("got %v", err)
				}
				m.dev.SetHook(nil)
			}
			m.change(exciseAnywhere)
			m.checkWhole()
		})
	}
}

func TestAgreesWithASortedMapAroundLostBlocks(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			config := tinyConfig()
			if config.CacheSize = 0; seed%2 == 1 {
				config.Filter = nil
			}
			m, g := newModelled(t, config), testgen.New(seed, 2000, 0)
			known, everLost := map[string]bool{}, 0
			for round := range 100 {
				batch := randomBatch(g, round, 0, 0, index.Deleted, index.Direct, index.Stale)
				ranges := randomRanges(g, g.IntN(4)/3)
				m.add(batch, ranges...)
				for key := range batch {
					if known[key] = true; m.isLost(key) {
						t.Fatalf("key %q is lost just after it was written", key)
					}
				}
				for _, r := range ranges {
					m.checkRange(r)
				}
				p := m.partitions[g.IntN(len(m.partitions))]
				switch g.IntN(6) {
				case 0:
					m.reload()
				case 1:
					m.expand()
					m.compact(index.Urge(g.IntN(int(index.Rewrite) + 1)))
				case 2:
					if l := slices.DeleteFunc(slices.Clone(p.layers), (*layer).kept); len(l) > 0 {
						r := l[g.IntN(len(l))].runs[0]
						m.destroy(r, g.IntN(len(r.slots)))
						p.damaged.Store(true)
						m.excise()
					}
				}
				if round%10 == 9 {
					everLost += len(slices.DeleteFunc(slices.Collect(maps.Keys(known)), func(key string) bool { return !m.isLost(key) }))
					m.checkAroundGaps(index.Range{})
				}
				for _, r := range randomRanges(g, 1) {
					m.checkAroundGaps(r)
				}
			}
			gaps := m.gaps()
			if everLost == 0 || !slices.IsSortedFunc(gaps, func(a, b index.Range) int { return bytes.Compare(a.Start, b.Start) }) {
				t.Fatalf("%d keys were lost, in %v", everLost, gaps)
			}
			m.add(nil, gaps...)
			m.expand()
			m.checkWhole()
			for key := range known {
				m.checkKey([]byte(key))
			}
		})
	}
}

func TestLostViewCostsItsOwnSection(t *testing.T) {
	m, _ := newLarge(t, 3000, 0)
	l := bottomLayer(m)
	section := l.sectionRange(2)
	first := m.walk(section, index.Forward)[0].Key
	var reader runReader
	reader.reset(m.index, l.runs, nil)
	r := l.runs[0]
	m.discard([]record.Ref{l.sections[2].viewPart.ref, r.ref, r.blockRef(r.slotAt(reader.searchRun(0, first).pos + 200))})
	m.reload()
	if _, err := m.Get(first, new(index.Entry), nil); !errors.Is(err, device.ErrCorrupt) {
		t.Fatalf("got %v", err)
	}
	if next := m.NextBoundary(first); !bytes.Equal(next, section.End) {
		t.Errorf("a scan would go on from %q, and the section is %v", next, section)
	}
	m.excise()
	for key := range m.live {
		if m.isLost(key) != section.Contains([]byte(key)) {
			t.Fatalf("key %q: lost is %v, and the section is %v", key, m.isLost(key), section)
		}
	}
	m.add(nil, m.gaps()...)
	m.expand()
	m.checkWhole()
}
