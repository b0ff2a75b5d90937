package fscore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/logging"
	"github.com/kvrangedb/kvr/internal/kv"
)

// CheckOptions configures Check.
type CheckOptions struct {
	// Repair mends each problem that it can, in batches of its own. It first raises an earlier format.
	Repair bool
	// Logger, if not nil, hears of that.
	Logger *slog.Logger
	// Progress, if not nil, is told how many inodes have had their contents read.
	Progress func(done, total int64)
}

// Problem is one fault.
type Problem struct {
	// Path is from the root and starts with a slash. It starts with "#" and an inode number if it cannot be traced
	// to the root, and is empty for a fault of no file.
	Path   string
	Detail string
	// Repaired is set if the fault is gone. What was unreadable is then lost.
	Repaired bool
}

// Report is the result of Check.
type Report struct {
	// Directories and Files count inodes; Files, all that are not directories.
	Directories, Files int64
	// Orphans counts the files that were open without a name. They are no fault: the next writer frees them.
	Orphans int64
	// Bytes is the total size of the regular files.
	Bytes    int64
	Problems []Problem
}

// A record is what the checker knows of one inode.
type record struct {
	attr  Attr
	at    place // of its row
	named place // its first name, if it has one

	names, entries, subdirs uint32
	reach                   reach
	hasXattrs               bool
	rebuilt                 bool // its row was lost
	rewrite                 bool // its row must be stored again
}

type reach uint8

const (
	reachUnknown reach = iota
	reachVisiting
	reachRoot
)

// A finding is a Problem whose path is not yet known.
type finding struct {
	ino     uint64 // the file, or with name, the directory
	name    string
	detail  string
	remains bool // repair does not mend it
}

// A checker mends its picture of the tree as it goes, whether or not it repairs, so that one fault is reported once.
type checker struct {
	ctx   context.Context
	store kv.Store
	opts  CheckOptions
	// fix collects the repairs. It is applied only with opts.Repair.
	fix *op

	inodes   map[uint64]*record
	links    []link // the entries of inodes whose rows are under their numbers
	highest  uint64
	lostDir  *record
	findings []finding
	problems []Problem
}

type link struct {
	at place
	to *record
}

// Check reads the whole file system and reports what is wrong with it. Nothing else may write to the store meanwhile.
// It holds about 300 bytes for each inode. Damage is not an error, but a store without a file system is.
func Check(ctx context.Context, store kv.Store, opts CheckOptions) (*Report, error) {
	if r := kv.AsReplica(store); r != nil {
		snapshot, err := r.Snapshot()
		if err != nil {
			return nil, err
		}
		defer snapshot.Close()
		store = snapshot
	}
	c := &checker{ctx: ctx, store: store, opts: opts, inodes: map[uint64]*record{}}
	c.fix = &op{batch: store.NewBatch(), rows: InIndex}
	steps := []func() error{
		c.checkSuper, c.checkKinds, c.readRows, c.readEntries, c.checkOwners, c.checkCounters, c.checkContents,
		c.checkTree, c.checkCounts, c.storeRows,
	}
	for _, step := range steps {
		if err := errors.Join(ctx.Err(), step()); err != nil {
			return nil, err
		}
	}
	c.resolvePaths()
	report := &Report{Problems: c.problems}
	for _, r := range c.inodes {
		switch {
		case r.at.kind == kindOrphan:
			report.Orphans++
		case r.attr.IsDir():
			report.Directories++
		default:
			report.Files++
			if r.attr.Type() == TypeRegular {
				report.Bytes += r.attr.Size
			}
		}
	}
	return report, nil
}

func (c *checker) report(ino uint64, name, format string, args ...any) {
	c.findings = append(c.findings, finding{ino: ino, name: name, detail: fmt.Sprintf(format, args...)})
}

// resolvePaths turns the findings so far into problems. It needs all entries read, and runs before a file is moved.
func (c *checker) resolvePaths() {
	for _, f := range c.findings {
		p := Problem{Detail: f.detail, Repaired: c.opts.Repair && !f.remains}
		if f.ino != 0 {
			p.Path = c.path(f.ino, f.name)
		}
		c.problems = append(c.problems, p)
	}
	c.findings = nil
}

func (c *checker) path(ino uint64, name string) string {
	return tracePath(ino, name, func(ino uint64) place {
		if r := c.inodes[ino]; r != nil {
			return r.named
		}
		return place{}
	})
}

// sorted returns the inodes in the order of their numbers, so that reports repeat.
func (c *checker) sorted() []*record {
	records := make([]*record, 0, len(c.inodes))
	for _, ino := range slices.Sorted(maps.Keys(c.inodes)) {
		records = append(records, c.inodes[ino])
	}
	return records
}

// scan is the package's scan, and stops when the context ends.
func (c *checker) scan(opts kv.IterOptions, visit func(kv.Iterator) error) error {
	return scan(c.store, opts, func(it kv.Iterator) error {
		if err := c.ctx.Err(); err != nil {
			return err
		}
		return visit(it)
	})
}

func valuesOfKind(kind byte) kv.IterOptions {
	opts := keysOfKind(kind)
	opts.KeysOnly, opts.ScanLength = false, 1<<20
	return opts
}

// unlessDamage returns err if it says that the check cannot go on.
func unlessDamage(err error) error {
	if errors.Is(err, device.ErrCorrupt) {
		return nil
	}
	return err
}

func (c *checker) checkSuper() error {
	found, err := readSuper(c.store)
	if err == nil && c.opts.Repair {
		return found.raise(c.store, logging.Guard(c.opts.Logger))
	}
	if errors.Is(err, device.ErrCorrupt) {
		if holds, _ := Holds(c.store); holds {
			c.report(0, "", "the superblock is damaged")
			c.fix.batch.Put([]byte(superKey), encodeSuper(), kv.PutOptions{})
			return nil
		}
	}
	return err
}

// checkKinds looks between the ranges of keys that are ours. What it finds is somebody's data, so it is never removed.
func (c *checker) checkKinds() error {
	it, err := c.store.NewIter(kv.IterOptions{KeysOnly: true})
	if err != nil {
		return err
	}
	defer it.Close()
	var foreign int
	var first string
	for ok := it.First(); ok; {
		switch key := it.Key(); key[0] {
		case kindCounter, kindData, kindEntry, kindInode, kindTarget, kindOrphan, kindReclaim, kindXattr:
			ok = it.Seek([]byte{key[0] + 1})
		default:
			if string(key) != superKey {
				if foreign++; foreign == 1 {
					first = string(key)
				}
			}
			ok = it.Next()
		}
	}
	if foreign > 0 {
		detail := fmt.Sprintf("%d keys are not the file system's, starting with %.40q", foreign, first)
		c.findings = append(c.findings, finding{detail: detail, remains: true})
	}
	return it.Err()
}

// ownKey splits a key of one of our kinds. One that cannot be ours is reported, and left alone.
func (c *checker) ownKey(key []byte) (ino uint64, rest []byte, ok bool) {
	ino, rest, ok = splitKey(key)
	if ok = ok && ino != 0 && ino <= maxIno; !ok {
		c.findings = append(c.findings, finding{detail: fmt.Sprintf("the key %.40q is not the file system's", key), remains: true})
	}
	return ino, rest, ok
}

func (c *checker) add(a Attr, at place) *record {
	r := &record{attr: a, at: at}
	c.inodes[a.Ino], c.highest = r, max(c.highest, a.Ino)
	return r
}

// rebuild stands in for a lost row. The sizes come later, from the contents.
func (c *checker) rebuild(t tag, at place) *record {
	r := c.add(blankAttr(t), at)
	r.rebuilt, r.rewrite = true, true
	return r
}

func (c *checker) readRows() error {
	for _, kind := range []byte{kindInode, kindOrphan} {
		if err := c.scan(valuesOfKind(kind), c.readRow); err != nil {
			return err
		}
	}
	if root := c.inodes[RootIno]; root == nil || !root.attr.IsDir() || root.at.kind != kindInode {
		c.report(RootIno, "", "the root directory's attributes are lost")
		c.rebuild(tag{RootIno, TypeDir}, place{kind: kindInode})
	}
	c.inodes[RootIno].reach = reachRoot
	return nil
}

func (c *checker) readRow(it kv.Iterator) error {
	ino, rest, ok := c.ownKey(it.Key())
	if !ok {
		return nil
	}
	at := place{kind: it.Key()[0]}
	value, err := it.Value()
	var a Attr
	if err == nil {
		a, err = decodeRow(value)
	}
	switch {
	case err != nil && unlessDamage(err) != nil:
		return err
	case err != nil || len(rest) > 0 || a.Ino != ino || c.inodes[ino] != nil || a.IsDir() && ino != RootIno:
		// If the inode has a name or contents, a later step rebuilds the row.
		c.report(ino, "", "a row under its inode number is damaged")
		c.fix.batch.Delete(it.Key())
	default:
		c.add(a, at)
	}
	return nil
}

func (c *checker) readEntries() error { return c.scan(valuesOfKind(kindEntry), c.readEntry) }

func (c *checker) readEntry(it kv.Iterator) error {
	parent, name, ok := c.ownKey(it.Key())
	if !ok {
		return nil
	}
	at := place{kind: kindEntry, parent: parent, name: string(name)}
	c.highest = max(c.highest, parent)
	t, tagErr := decodeTag(it.Tag())
	value, err := it.Value()
	if err != nil && unlessDamage(err) != nil {
		return err
	}
	var a Attr
	var inValue tag
	isLink := isLink(value)
	if err == nil && isLink {
		inValue, err = decodeTag(value)
	} else if err == nil {
		a, err = decodeRow(value)
		inValue = a.tag()
	}
	restage := err == nil && (tagErr != nil || t != inValue)
	if restage {
		c.report(parent, at.name, "its tag in the index is wrong")
		t = inValue
	}
	r := c.inodes[t.ino]
	shared := r != nil && r.at.kind != kindEntry && r.attr.tag() == t && t.typ != TypeDir
	switch {
	case err != nil && tagErr != nil, r != nil && !shared, checkName(at.name) != nil:
		c.report(parent, at.name, "the entry is invalid, or repeats an inode of another")
		c.fix.batch.Delete(it.Key())
		return nil
	case shared:
		if err != nil || !isLink || r.at.kind == kindOrphan {
			c.report(parent, at.name, "the link to its inode is damaged")
			restage = true
		}
		if r.at.kind == kindOrphan {
			c.fix.deleteAt(r.at, t.ino)
			r.at, r.rewrite = place{kind: kindInode}, true
		}
		if restage {
			c.fix.putLink(at, &r.attr)
		}
	case err != nil || isLink:
		c.report(parent, at.name, "its attributes are lost")
		if r = c.rebuild(t, at); t.typ != TypeDir {
			// It may have other names, which are still to come.
			r.at = place{kind: kindInode}
			c.fix.putLink(at, &r.attr)
		}
	default:
		r = c.add(a, at)
		r.rewrite = restage
	}
	if r.names++; r.names == 1 {
		r.named = at
	}
	if r.at.kind == kindInode {
		c.links = append(c.links, link{at, r})
	}
	return nil
}

func (c *checker) checkCounters() error {
	_, total, err := readTallies(c.store)
	switch {
	case err != nil && unlessDamage(err) != nil:
		return err
	case err != nil:
		c.report(0, "", "the inode counters are damaged")
	case total.live != int64(len(c.inodes)) || total.highest < c.highest:
		c.report(0, "", "the counters show %d inodes up to number %d, and there are %d up to %d",
			total.live, total.highest, len(c.inodes), c.highest)
	}
	c.highest = max(c.highest, total.highest)
	return nil
}
