package study

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/experiments/internal/tree"
	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/kv"
)

// Array is the variant that runs on four devices, as the paper's TableFS does.
const Array = "array"

// The paper has four drives, and gives up to 256 clients up to 8 cores. A small machine keeps drives busy only if they
// are slower.
const arrayDrives, arrayClients, arraySlowdown = 4, 128, 16

// leastMemtable is what Pebble starts with.
const leastMemtable = 256 << 10

func treeEntries(scale float64) int64 { return scaled(1_000_000, scale) }

var tablefsStudy = Study{
	Name:    "tablefs",
	Summary: "TableFS on each system: load a tree, age it, and run find, ls, ls -l and lstat before and after",
	Cases: func(scale float64) []results.Case {
		c := results.Case{Medium: results.Model, Variant: Array, Records: treeEntries(scale)}
		model := each(c, systems.Ours, systems.RowsInPacks, systems.KVRPF, systems.RocksKV, systems.WiscKey,
			systems.ReleasedRocksKV, systems.ReleasedWiscKey)
		c.Medium, c.Variant = results.Host, ""
		return append(model, each(c, oursAndPeers(systems.KVRPF, systems.RocksKV, systems.WiscKey)...)...)
	},
	Stages: []func(*run) error{runTableFS},
}

// grownTree returns the job's number of entries, in the shape of the user's tree.
func (r *run) grownTree() (*tree.Tree, error) {
	shape, err := tree.Read(r.Tree, r.Records, r.Seed)
	if err != nil {
		return nil, err
	}
	return shape.Grow(r.Records), nil
}

// apply makes the changes with all clients.
func (r *run) apply(s *results.Sample, steps tree.Steps, do func(*tree.Change) error) error {
	for _, step := range steps {
		ops := make([]measure.Op, r.clients)
		for i := range ops {
			ops[i] = func(i uint64) error {
				if err := do(&step[i]); err != nil {
					return fmt.Errorf("%q in %q: %w", step[i].Name, step[i].Dir.Path(), err)
				}
				return nil
			}
		}
		if err := r.drive(s, measure.Load{Count: uint64(len(step))}, ops); err != nil {
			return err
		}
	}
	return nil
}

// countedStore adds up the bytes that the file system puts.
type countedStore struct {
	kv.Store
	written atomic.Int64
}

type countedBatch struct {
	kv.Batch
	bytes int
}

func (s *countedStore) NewBatch() kv.Batch { return &countedBatch{Batch: s.Store.NewBatch()} }

func (s *countedStore) Apply(b kv.Batch) error {
	counted := b.(*countedBatch)
	s.written.Add(int64(counted.bytes))
	return s.Store.Apply(counted.Batch)
}

func (b *countedBatch) Put(key, value []byte, opts kv.PutOptions) {
	b.bytes += len(key) + len(value) + len(opts.Tag)
	b.Batch.Put(key, value, opts)
}

func (b *countedBatch) Reset() {
	b.bytes = 0
	b.Batch.Reset()
}

// metadata runs the paper's workloads on the file system's core, with no kernel in between.
type metadata struct {
	*run
	tree  *tree.Tree
	store *countedStore
	fs    *fscore.FS
}

// with opens the system and the file system for the phases.
func (m *metadata) with(cfg systems.Config, phases ...phase) (err error) {
	if err := m.open(cfg); err != nil {
		return err
	}
	m.store = &countedStore{Store: systems.Store(m.engine)}
	opts := fscore.Options{ReadOnly: cfg.Reading}
	if m.System == systems.RowsInPacks {
		opts.Rows = fscore.InPacks
	}
	if m.fs, err = fscore.Open(m.store, opts); err != nil {
		return err
	}
	return errors.Join(m.measure(phases...), m.fs.Close())
}

// resolve walks the path of d, and returns a reference to its node.
func (m *metadata) resolve(d *tree.Dir) (*fscore.Node, error) {
	if d.Parent == nil {
		m.fs.Retain(m.fs.Root())
		return m.fs.Root(), nil
	}
	parent, err := m.resolve(d.Parent)
	if err != nil {
		return nil, err
	}
	defer m.fs.Release(parent)
	return m.fs.Walk(parent, d.Name)
}

// marksHot reports whether the files that lstat favours get records of their own, as in the paper. A row in the index
// takes one read as it is.
func (m *metadata) marksHot() bool { return m.System == systems.RowsInPacks }

func (m *metadata) change(c *tree.Change) error {
	dir, err := m.resolve(c.Dir)
	if err != nil {
		return err
	}
	defer m.fs.Release(dir)
	var node *fscore.Node
	switch c.Action {
	case tree.Mkdir:
		node, err = m.fs.Create(dir, c.Name, fscore.Spec{Mode: fscore.TypeDir | c.Mode})
	case tree.Create:
		node, err = m.fs.Create(dir, c.Name, fscore.Spec{Mode: fscore.TypeRegular | c.Mode, Hot: c.Hot && m.marksHot()})
	case tree.Remove:
		return m.fs.Unlink(dir, c.Name)
	case tree.Chmod:
		if node, err = m.fs.Lookup(dir, c.Name); err == nil {
			_, err = m.fs.SetAttr(node, fscore.Change{Fields: fscore.FieldMode, Mode: c.Mode})
		}
	}
	if node != nil {
		m.fs.Release(node)
	}
	return err
}

func (m *metadata) changing(name string, steps tree.Steps, finish func() error) phase {
	return phase{name: name, writes: true, work: func(s *results.Sample) error {
		before := m.store.written.Load()
		if err := m.apply(s, steps, m.change); err != nil {
			return err
		}
		err := errors.Join(m.fs.Sync(), finish())
		s.UserWritten = m.store.written.Load() - before
		return err
	}, after: func(s *results.Sample) (err error) {
		if name == "load" || s.X == agingRounds {
			s.Live, err = m.liveBytes()
		}
		return err
	}}
}

func (m *metadata) liveBytes() (total int64, err error) {
	it, err := m.store.NewIter(kv.IterOptions{})
	if err != nil {
		return 0, err
	}
	for ok := it.First(); ok && err == nil; ok = it.Next() {
		var value []byte
		value, err = it.Value()
		total += int64(len(it.Key()) + len(it.Tag()) + len(value))
	}
	return total, closeAfter(it, err)
}

// list reads d, and checks its counts of entries and, with attributes, the sum of its files' permissions.
func (m *metadata) list(d *tree.Dir, attributes bool) error {
	dir, err := m.resolve(d)
	if err != nil {
		return err
	}
	defer m.fs.Release(dir)
	var files, subdirs int
	var modes uint32
	var failure error
	err = m.fs.List(dir, fscore.ListOptions{Nodes: attributes}, func(e *fscore.Entry) bool {
		var mode uint32
		if attributes {
			var node *fscore.Node
			if node, failure = e.Node(); failure != nil {
				return false
			}
			mode = node.Attr().Mode & fscore.PermMask
			m.fs.Release(node)
		}
		if e.Type == fscore.TypeDir {
			subdirs++
		} else {
			files, modes = files+1, modes+mode
		}
		return true
	})
	for i := 0; attributes && i < len(d.Files); i++ {
		modes -= d.Files[i].Mode
	}
	if err = errors.Join(err, failure); err == nil && (files != len(d.Files) || subdirs != len(d.Subdirs) || modes != 0) {
		return fmt.Errorf("the listing of %q is wrong", d.Path())
	}
	return err
}

func (m *metadata) stat(d *tree.Dir, name string, mode uint32) error {
	dir, err := m.resolve(d)
	if err != nil {
		return err
	}
	defer m.fs.Release(dir)
	node, err := m.fs.Lookup(dir, name)
	if err != nil {
		return fmt.Errorf("%q in %q: %w", name, d.Path(), err)
	}
	defer m.fs.Release(node)
	if node.Attr().Mode&fscore.PermMask != mode {
		return fmt.Errorf("%q in %q has the wrong mode", name, d.Path())
	}
	return nil
}

// query is a timed phase. An operation is one directory, or for lstat one file.
func (m *metadata) query(name string, do func(i uint64, random *dataset.Random) error) phase {
	return phase{name: name, work: func(s *results.Sample) error {
		ops := make([]measure.Op, m.clients)
		for i := range ops {
			random := &new([16]dataset.Random)[0] // on a cache line of its own
			*random = dataset.Random(dataset.Mix(m.Seed<<32 + m.phases<<16 + uint64(i)))
			ops[i] = func(i uint64) error { return do(i, random) }
		}
		return m.drive(s, measure.Load{Limit: m.Phase, Stride: 5}, ops)
	}}
}

func (m *metadata) queries(suffix string) []phase {
	dirs := m.tree.Dirs
	var hot, cold []tree.Change
	for _, d := range dirs {
		for _, f := range d.Files {
			if f.Hot {
				hot = append(hot, tree.Change{Dir: d, File: f})
			} else {
				cold = append(cold, tree.Change{Dir: d, File: f})
			}
		}
	}
	anyDir := func(random *dataset.Random) *tree.Dir { return dirs[random.Below(uint64(len(dirs)))] }
	return []phase{
		// As the real find does, it stats the directories, and knows the other entries by their types.
		warmed(m.query("find"+suffix, func(i uint64, _ *dataset.Random) error {
			d := dirs[i%uint64(len(dirs))]
			if d.Parent != nil {
				if err := m.stat(d.Parent, d.Name, tree.DirMode); err != nil {
					return err
				}
			}
			return m.list(d, false)
		})),
		m.query("ls"+suffix, func(_ uint64, random *dataset.Random) error { return m.list(anyDir(random), false) }),
		m.query("ls -l"+suffix, func(_ uint64, random *dataset.Random) error { return m.list(anyDir(random), true) }),
		m.query("lstat"+suffix, func(_ uint64, random *dataset.Random) error {
			files := hot
			if len(hot) == 0 || random.Below(10) == 0 && len(cold) > 0 {
				files = cold
			}
			f := &files[random.Below(uint64(len(files)))]
			return m.stat(f.Dir, f.Name, f.Mode)
		}),
	}
}

func runTableFS(r *run) error {
	if r.Variant == Array {
		r.site.Devices, r.clients = arrayDrives, arrayClients
		if r.Scale >= leastTimedScale {
			r.site.Slowdown *= arraySlowdown
		}
	}
	shape, err := r.grownTree()
	if err != nil {
		return err
	}
	m := &metadata{run: r, tree: shape}
	// A row is a tenth of the size of the store studies' records, so the memory is less too.
	writing := r.smallCache()
	writing.Reading, writing.Compress, writing.SmallValues = false, true, true
	writing.Memtable = max(writing.Memtable/8, leastMemtable)
	if r.Medium == results.Model {
		writing.Memtable = max(writing.Cache/2, leastMemtable)
	}
	reading := writing
	reading.Reading = true

	if err := m.with(writing, m.changing("load", shape.Load(), func() error { return nil })); err != nil {
		return err
	}
	if err := m.with(reading, m.queries("")...); err != nil {
		return err
	}
	var rounds []phase
	for round := 1; round <= agingRounds; round++ {
		rounds = append(rounds, along(round, m.changing("aging", shape.Age(round), r.collect)))
	}
	if err := m.with(writing, rounds...); err != nil {
		return err
	}
	return m.with(reading, m.queries(" aged")...)
}
