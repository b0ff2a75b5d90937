package fscore

import (
	"fmt"
	"slices"
)

// lostAndFound is the directory in the root to which repair moves what has no way to the root.
const lostAndFound = "lost+found"

func (c *checker) isDir(ino uint64) bool {
	r := c.inodes[ino]
	return r != nil && r.attr.IsDir()
}

// checkTree gives every inode that is no orphan a way to the root.
func (c *checker) checkTree() error {
	for i := range c.links {
		if l := &c.links[i]; !c.isDir(l.at.parent) {
			c.report(l.at.parent, l.at.name, "its directory is lost; repair moves it to /%s", lostAndFound)
			c.fix.deleteAt(l.at, 0)
			l.at = c.shelter(l.to, l.at.name, i+1)
			l.to.named = l.at
			c.fix.putLink(l.at, &l.to.attr)
		}
	}
	for _, r := range c.sorted() {
		switch {
		case r.at.kind == kindEntry:
			c.connect(r)
		case r.at.kind == kindInode && r.names == 0 && r.attr.Ino != RootIno:
			c.report(r.attr.Ino, "", "it has no name; repair gives it one in /%s", lostAndFound)
			r.named, r.names, r.attr.Nlink, r.rewrite = c.shelter(r, "", 0), 1, 1, true
			c.links = append(c.links, link{r.named, r})
			c.fix.putLink(r.named, &r.attr)
		}
	}
	return nil
}

// connect follows r's parents, and moves the last one to lost+found if they end or loop before the root.
func (c *checker) connect(r *record) {
	var chain []*record
	for r.reach == reachUnknown {
		r.reach, chain = reachVisiting, append(chain, r)
		if parent := c.inodes[r.at.parent]; c.isDir(r.at.parent) && parent.reach != reachVisiting {
			r = parent
			continue
		}
		c.report(r.at.parent, r.at.name, "its directory is lost, or lies under it; repair moves it to /%s", lostAndFound)
		c.fix.deleteAt(r.at, 0)
		r.at = c.shelter(r, r.at.name, 0)
		r.named, r.rewrite = r.at, true
	}
	for _, r := range chain {
		r.reach = reachRoot
	}
}

// shelter returns a free place in lost+found, whose name tells r's number and former name.
func (c *checker) shelter(r *record, former string, serial int) place {
	c.resolvePaths()
	name := fmt.Sprintf("#%d", r.attr.Ino)
	if serial > 0 {
		name += fmt.Sprintf(".%d", serial)
	}
	if former != "" {
		name += "-" + former
	}
	at := place{kind: kindEntry, parent: c.lostDirectory().attr.Ino, name: name[:min(len(name), MaxName)]}
	for n := 2; c.stored(at); n++ {
		at.name = fmt.Sprintf("#%d.%d.%d", r.attr.Ino, serial, n)
	}
	return at
}

// stored reports whether the store may have an entry at a place.
func (c *checker) stored(at place) bool {
	_, err := c.store.AppendValue(nil, at.appendKey(nil, 0))
	return unlessDamage(err) == nil
}

func (c *checker) lostDirectory() *record {
	if c.lostDir != nil {
		return c.lostDir
	}
	records := c.sorted()
	at := place{kind: kindEntry, parent: RootIno, name: lostAndFound}
	for n := 2; c.stored(at); n++ {
		if i := slices.IndexFunc(records, func(r *record) bool { return r.at == at && r.attr.IsDir() }); i >= 0 {
			c.lostDir = records[i]
			c.lostDir.rebuilt = true // its counts are about to change
			return c.lostDir
		}
		at.name = fmt.Sprintf("%s.%d", lostAndFound, n)
	}
	c.lostDir = c.rebuild(tag{c.highest + 1, TypeDir}, at)
	c.lostDir.named, c.lostDir.names, c.lostDir.reach = at, 1, reachRoot
	c.inodes[RootIno].rebuilt = true
	return c.lostDir
}

// checkCounts compares each row's counts with what was found.
func (c *checker) checkCounts() error {
	records := c.sorted()
	for _, l := range c.links {
		c.inodes[l.at.parent].entries++
	}
	for _, r := range records {
		if r.at.kind == kindEntry {
			parent := c.inodes[r.at.parent]
			if parent.entries++; r.attr.IsDir() {
				parent.subdirs++
			}
		}
	}
	for _, r := range records {
		want := r.attr
		want.Nlink, want.hasXattrs = r.names, r.hasXattrs
		if want.IsDir() {
			want.Nlink, want.Size = 2+r.subdirs, int64(r.entries)
		}
		switch {
		case want == r.attr:
			continue
		case r.rebuilt:
		case want.Nlink != r.attr.Nlink:
			c.report(want.Ino, "", "its row shows %d links, and it has %d", r.attr.Nlink, want.Nlink)
		case want.Size != r.attr.Size:
			c.report(want.Ino, "", "its row shows %d entries, and it has %d", r.attr.Size, want.Size)
		default:
			c.report(want.Ino, "", "its row is wrong about whether it has extended attributes")
		}
		r.attr, r.rewrite = want, true
	}
	return nil
}

// storeRows applies the repairs: as one batch, unless they are very many.
func (c *checker) storeRows() error {
	if !c.opts.Repair || len(c.problems)+len(c.findings) == 0 {
		return nil
	}
	const fullBatch = 128 << 20
	stageTotals(c.fix.batch, tally{int64(len(c.inodes)), c.highest})
	for _, r := range c.sorted() {
		if r.rewrite {
			c.fix.putRow(r.at, &r.attr)
		}
		if c.fix.batch.Size() > fullBatch {
			if err := c.store.Apply(c.fix.batch); err != nil {
				return err
			}
			c.fix.batch.Reset()
		}
	}
	if err := c.store.Apply(c.fix.batch); err != nil {
		return err
	}
	return c.store.Sync()
}
