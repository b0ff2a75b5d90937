package kvrangedb

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// model is the durability contract: the store holds all that was synced, and a prefix of the commits since. It is safe
// for many goroutines.
type model struct {
	mu              sync.Mutex
	synced, current contents
	// The commits since the last recovery, in order. Synced has the first so many as durable says.
	commits [][]modelWrite
	durable int
	// The batches that the store has been given, and has not answered yet.
	proposed map[*commit.Batch]*proposal
}

// proposal is a batch on its way into the store.
type proposal struct {
	writes []modelWrite
	// number counts the commits up to this one. It is 0 unless the store has committed it.
	number int
}

func newModel() *model {
	return &model{synced: contents{}, current: contents{}, proposed: map[*commit.Batch]*proposal{}}
}

// fork returns what another opener of the store may find.
func (m *model) fork() *model {
	m.mu.Lock()
	defer m.mu.Unlock()
	other := newModel()
	other.synced, other.current, other.commits = maps.Clone(m.synced), maps.Clone(m.current), slices.Clone(m.commits[m.durable:])
	return other
}

func (m *model) propose(b *Batch, writes []modelWrite) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.proposed[&b.writes] = &proposal{writes: writes}
}

// committed is how the store tells the order of its commits. It ignores a batch that was not proposed.
func (m *model) committed(b *commit.Batch) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.proposed[b]; p != nil {
		m.current.apply(p.writes)
		m.commits = append(m.commits, p.writes)
		p.number = len(m.commits)
	}
}

// outcome ends a proposal, and returns its number.
func (m *model) outcome(b *Batch) (number int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.proposed[&b.writes]; p != nil {
		number = p.number
	}
	delete(m.proposed, &b.writes)
	return number
}

// count returns the number of the last commit.
func (m *model) count() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.commits)
}

// sync notes that the commits up to a number can no longer be lost.
func (m *model) sync(upTo int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for ; m.durable < upTo; m.durable++ {
		m.synced.apply(m.commits[m.durable])
	}
}

// overlaps reports whether a commit after one number, and up to another, wrote a key of writes.
func (m *model) overlaps(writes []modelWrite, after, upTo int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, other := range slices.Concat(m.commits[after:upTo]...) {
		if slices.ContainsFunc(writes, func(w modelWrite) bool { return other.covers(w.key) }) {
			return true
		}
	}
	return false
}

// unsyncedKeys returns the keys that a crash may change, but for those of range deletes.
func (m *model) unsyncedKeys() (keys [][]byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, w := range slices.Concat(m.commits[m.durable:]...) {
		if !w.ranged {
			keys = append(keys, w.key)
		}
	}
	return keys
}

// possibleKeys returns, in order, the keys that a recovery may find or may have dropped.
func (m *model) possibleKeys() [][]byte {
	keys := m.unsyncedKeys()
	m.mu.Lock()
	defer m.mu.Unlock()
	keys = append(keys, m.synced.keys()...)
	slices.SortFunc(keys, bytes.Compare)
	return slices.CompactFunc(keys, bytes.Equal)
}

// recover accepts what a recovery found, if the contract allows it. With durable, that can no longer be lost.
func (m *model) recover(found contents, durable bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	prefix, unsynced, longest := maps.Clone(m.synced), m.commits[m.durable:], -1
	for n := 0; n <= len(unsynced); n++ {
		if n > 0 {
			prefix.apply(unsynced[n-1])
		}
		if maps.Equal(prefix, found) {
			longest = n
		}
	}
	if longest < 0 {
		return fmt.Errorf("the store holds no prefix of the %d unsynced commits; against the synced ones, %s",
			len(unsynced), difference(found, m.synced))
	}
	m.current, m.commits, m.durable = maps.Clone(found), unsynced[:longest], 0
	if durable {
		m.synced, m.commits = maps.Clone(found), nil
	}
	return nil
}

// truth is what a reader should find. Each method returns a copy of a part of it, as it is now.
type truth interface {
	ofKeys(keys ...[]byte) contents
	within(index.Range) contents
}

func (c contents) ofKeys(keys ...[]byte) contents {
	part := contents{}
	for _, key := range keys {
		if value, ok := c[string(key)]; ok {
			part[string(key)] = value
		}
	}
	return part
}

func (c contents) keys() (keys [][]byte) {
	for key := range c {
		keys = append(keys, []byte(key))
	}
	return keys
}

func (c contents) within(r index.Range) contents {
	part := maps.Clone(c)
	maps.DeleteFunc(part, func(key, _ string) bool { return !r.Contains([]byte(key)) })
	return part
}

func (m *model) ofKeys(keys ...[]byte) contents {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current.ofKeys(keys...)
}

func (m *model) within(r index.Range) contents {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current.within(r)
}

func (m *model) all() contents { return m.within(index.Range{}) }
