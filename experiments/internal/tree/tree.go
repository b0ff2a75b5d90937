// Package tree is a model of a directory tree, and the changes that load and age it on any file system.
package tree

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
)

// The permissions of a new file, those that an update gives it or takes back, and those of a directory.
const (
	FreshMode   = 0o644
	UpdatedMode = 0o600
	DirMode     = 0o755
)

// File is a regular file. One in ten is hot.
type File struct {
	Name string
	Mode uint32
	Hot  bool
}

// Dir is a directory. The root has no parent and no name.
type Dir struct {
	Parent  *Dir
	Name    string
	Subdirs []*Dir
	Files   []File
}

// Path returns the path from the root.
func (d *Dir) Path() string {
	if d.Parent == nil {
		return "."
	}
	return filepath.Join(d.Parent.Path(), d.Name)
}

// Tree lists its directories breadth first, from the root.
type Tree struct {
	Dirs []*Dir
	// Entries counts files and directories, but not the root.
	Entries int64

	random dataset.Random
}

func (t *Tree) addDir(parent *Dir, name string) *Dir {
	d := &Dir{Parent: parent, Name: name}
	parent.Subdirs, t.Dirs = append(parent.Subdirs, d), append(t.Dirs, d)
	t.Entries++
	return d
}

func (t *Tree) addFile(d *Dir, name string) File {
	f := File{Name: name, Mode: FreshMode, Hot: t.random.Below(10) == 0}
	d.Files = append(d.Files, f)
	t.Entries++
	return f
}

// Read returns the directories and regular files under path, breadth first, up to limit entries.
// It passes over directories that it may not read.
func Read(path string, limit int64, seed uint64) (*Tree, error) {
	t := &Tree{Dirs: []*Dir{{}}, random: dataset.Random(seed)}
	for i := 0; i < len(t.Dirs) && t.Entries < limit; i++ {
		d := t.Dirs[i]
		entries, err := os.ReadDir(filepath.Join(path, d.Path()))
		if err != nil && (i == 0 || !os.IsPermission(err)) {
			return nil, err
		}
		for _, entry := range entries {
			switch {
			case t.Entries == limit:
			case entry.IsDir():
				t.addDir(d, entry.Name())
			case entry.Type().IsRegular():
				t.addFile(d, entry.Name())
			}
		}
	}
	if t.Entries == int64(len(t.Dirs)-1) {
		return nil, fmt.Errorf("the first %d entries under %s include no regular file: name another tree", t.Entries, path)
	}
	return t, nil
}

// Bytes adds up the sizes of the files of t, which was read from path.
func (t *Tree) Bytes(path string) (total int64, err error) {
	for _, d := range t.Dirs {
		for _, f := range d.Files {
			info, err := os.Lstat(filepath.Join(path, d.Path(), f.Name))
			if err != nil {
				return 0, err
			}
			total += info.Size()
		}
	}
	return total, nil
}

// Grow returns a tree of the given number of entries, made of copies of t side by side. The last may be cut short.
func (t *Tree) Grow(entries int64) *Tree {
	grown := &Tree{Dirs: []*Dir{{}}, random: t.random}
	for n := 0; grown.Entries < entries; n++ {
		copies := map[*Dir]*Dir{t.Dirs[0]: grown.addDir(grown.Dirs[0], "copy"+strconv.Itoa(n))}
		for _, d := range t.Dirs {
			for _, f := range d.Files[:min(int64(len(d.Files)), entries-grown.Entries)] {
				grown.addFile(copies[d], f.Name)
			}
			for _, sub := range d.Subdirs[:min(int64(len(d.Subdirs)), entries-grown.Entries)] {
				copies[sub] = grown.addDir(copies[d], sub.Name)
			}
		}
	}
	grown.Dirs = grown.Dirs[:1]
	for i := 0; i < len(grown.Dirs); i++ {
		grown.Dirs = append(grown.Dirs, grown.Dirs[i].Subdirs...)
	}
	return grown
}

// Action is a kind of change.
type Action uint8

// The actions.
const (
	Mkdir Action = iota
	Create
	Remove
	Chmod
)

// Change is one call on an entry of Dir.
type Change struct {
	Action Action
	Dir    *Dir
	File
}

// Steps is changes in the order in which they are due. Those of one step may be made at the same time.
type Steps [][]Change

// Load returns the changes that make the tree, a level at a time, with each directory's entries together.
func (t *Tree) Load() (steps Steps) {
	for level := t.Dirs[:1]; len(level) > 0; {
		var step []Change
		var next []*Dir
		for _, d := range level {
			for _, sub := range d.Subdirs {
				step = append(step, Change{Mkdir, d, File{Name: sub.Name, Mode: DirMode}})
			}
			for _, f := range d.Files {
				step = append(step, Change{Create, d, f})
			}
			next = append(next, d.Subdirs...)
		}
		steps, level = append(steps, step), next
	}
	return steps
}

// AgedShare is the percentage of files that a round of aging removes, and also that which it updates. Together they
// leave a log with about a quarter of garbage, as in the paper.
const AgedShare = 15

// Age changes the model by one round, and returns the changes: remove some files, update the permissions of
// others, and put a new file in the directory of each one removed. Each step is in random order.
func (t *Tree) Age(round int) Steps {
	steps := make(Steps, 3)
	for _, d := range t.Dirs {
		old := d.Files
		d.Files = make([]File, 0, len(old))
		for i, f := range old {
			switch draw := t.random.Below(100); {
			case draw < AgedShare:
				t.Entries--
				name := fmt.Sprintf("%.200s.aged%d-%d", f.Name, round, i)
				steps[0] = append(steps[0], Change{Remove, d, f})
				steps[2] = append(steps[2], Change{Create, d, t.addFile(d, name)})
				continue
			case draw < 2*AgedShare:
				f.Mode ^= FreshMode ^ UpdatedMode
				steps[1] = append(steps[1], Change{Chmod, d, f})
			}
			d.Files = append(d.Files, f)
		}
	}
	for _, step := range steps {
		for i := range step {
			j := t.random.Below(uint64(i + 1))
			step[i], step[j] = step[j], step[i]
		}
	}
	return steps
}
