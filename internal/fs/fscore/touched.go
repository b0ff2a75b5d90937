package fscore

import (
	"bytes"
	"context"
	"slices"

	"github.com/kvrangedb/kvr/internal/kv"
)

// Keys is the keys from Start up to End. A nil End is no bound.
type Keys struct{ Start, End []byte }

// meets reports whether one of the keys starts with prefix.
func (k Keys) meets(prefix []byte) bool {
	endsAfter := k.End == nil || bytes.Compare(k.End, prefix) > 0
	return endsAfter && (bytes.Compare(k.Start, prefix) <= 0 || bytes.HasPrefix(k.Start, prefix))
}

// only returns the key if there is just one.
func (k Keys) only() []byte {
	if len(k.End) == len(k.Start)+1 && bytes.HasPrefix(k.End, k.Start) && k.End[len(k.Start)] == 0 {
		return k.Start
	}
	return nil
}

// Touched is the files that have records among some keys, or may have.
type Touched struct {
	// Paths are as in a Problem.
	Paths []string
	// More counts those that there was no room for.
	More int
}

// mostPaths bounds the paths of one Touched.
const mostPaths = 100

// A pathFinder goes through the directory entries once. It holds the names of all directories, and of no file that
// is not wanted.
type pathFinder struct {
	wanted []Keys
	// The wanted keys, by their place in wanted: those within one inode's records under its number, and the rest.
	byInode map[uint64][]int
	wide    []int

	directories map[uint64]place
	found       [][]place
	more        []int
	key         []byte
}

// FindTouched returns what each of some damaged keys belong to, which are in order. It reads only the index, goes round
// what is damaged there, and may run beside a writer.
func FindTouched(ctx context.Context, store kv.Store, damaged []Keys) ([]Touched, error) {
	f := &pathFinder{
		wanted: damaged, byInode: map[uint64][]int{}, directories: map[uint64]place{},
		found: make([][]place, len(damaged)), more: make([]int, len(damaged)),
	}
	for i := range damaged {
		f.want(i)
	}
	f.match(tag{RootIno, TypeDir}, place{parent: RootIno})
	if err := f.readEntries(ctx, store); err != nil {
		return nil, err
	}
	touched := make([]Touched, len(damaged))
	for i, keys := range damaged {
		// What has no name left still has a number.
		if ino, ok := keys.inode(); ok && len(f.found[i]) == 0 {
			f.add(i, place{parent: ino})
		}
		for _, at := range f.found[i] {
			touched[i].Paths = append(touched[i].Paths, tracePath(at.parent, at.name, func(ino uint64) place { return f.directories[ino] }))
		}
		touched[i].More = f.more[i]
	}
	return touched, nil
}

// inode returns the number that all the keys have after their kind, if there is one.
func (k Keys) inode() (uint64, bool) {
	ino, _, ok := splitKey(k.Start)
	return ino, ok && slices.Contains(kindsByInode, k.Start[0]) && bytes.HasPrefix(k.End, k.Start[:prefixLen])
}

var kindsByInode = []byte{kindData, kindEntry, kindInode, kindTarget, kindOrphan, kindXattr}

func (f *pathFinder) want(i int) {
	keys := f.wanted[i]
	switch ino, ok := keys.inode(); {
	case ok && keys.Start[0] == kindEntry && keys.only() != nil:
		f.add(i, place{parent: ino, name: string(keys.Start[prefixLen:])})
	case ok:
		f.byInode[ino] = append(f.byInode[ino], i)
	case keys.only() == nil:
		f.wide = append(f.wide, i)
	}
}

func (f *pathFinder) add(i int, at place) {
	if len(f.found[i]) < mostPaths {
		f.found[i] = append(f.found[i], at)
	} else {
		f.more[i]++
	}
}

// match notes a name for the wanted keys that its inode may have records among.
func (f *pathFinder) match(t tag, at place) {
	for _, i := range f.byInode[t.ino] {
		f.add(i, at)
	}
	contents := byte(kindData)
	switch t.typ {
	case TypeDir:
		contents = kindEntry
	case TypeSymlink:
		contents = kindTarget
	}
	for _, i := range f.wide {
		for _, kind := range [...]byte{contents, kindInode, kindXattr} {
			f.key = appendKey(f.key[:0], kind, t.ino, "")
			if f.wanted[i].meets(f.key) {
				f.add(i, at)
				break
			}
		}
	}
}

func (f *pathFinder) readEntries(ctx context.Context, store kv.Store) error {
	rest := keysOfKind(kindEntry)
	for ahead := f.wanted; ; {
		err := scan(store, rest, func(it kv.Iterator) error {
			rest.LowerBound = append(append(rest.LowerBound[:0], it.Key()...), 0)
			f.readEntry(it)
			return ctx.Err()
		})
		if err == nil || unlessDamage(err) != nil {
			return err
		}
		// The index is damaged here, so the scan goes on after the next range that is known to be.
		for len(ahead) > 0 && (ahead[0].only() != nil || bytes.Compare(ahead[0].End, rest.LowerBound) <= 0) {
			ahead = ahead[1:]
		}
		if len(ahead) == 0 {
			return nil
		}
		rest.LowerBound = slices.Clone(ahead[0].End)
	}
}

func (f *pathFinder) readEntry(it kv.Iterator) {
	parent, name, ok := splitKey(it.Key())
	t, err := decodeTag(it.Tag())
	if !ok || err != nil {
		return
	}
	at := place{kind: kindEntry, parent: parent, name: string(name)}
	if t.typ == TypeDir {
		f.directories[t.ino] = at
	}
	f.match(t, at)
}
