package fscore

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

// sampleTree is stored, closed and sound. Its nodes still tell where their rows are.
type sampleTree struct {
	*fixture
	dir, sub, small, big, linked, symlink *Node
}

func newSampleTree(t *testing.T) *sampleTree {
	f := openUnchecked(t, kvtest.New(), Options{})
	s := &sampleTree{fixture: f, dir: f.make(f.Root(), "dir", TypeDir)}
	s.sub = f.make(s.dir, "sub", TypeDir)
	s.small, s.big = f.file(s.dir, "small", []byte("small")), f.file(s.sub, "big", randomBytes(1, 300_000))
	s.linked, s.symlink = f.file(s.dir, "linked", []byte("linked")), f.make(s.dir, "symlink", TypeSymlink)
	f.file(f.Root(), "bystander", []byte("untouched"))
	must(t, errors.Join(f.Link(s.linked, s.sub, "linked2"), f.SetXattr(s.small, "user.a", []byte("v"), XattrAny), f.Close()))
	return s
}

func (s *sampleTree) rowKey(n *Node) []byte { return n.at.appendKey(nil, n.ino) }

func (s *sampleTree) lastKeyOf(kind byte, n *Node) []byte {
	keys := slices.DeleteFunc(s.kv.Keys(), func(k string) bool { return !strings.HasPrefix(k, string(makeKey(kind, n.ino, ""))) })
	return []byte(keys[len(keys)-1])
}

func (s *sampleTree) editRow(n *Node, edit func(*Attr)) {
	a := n.attr
	edit(&a)
	put(s.t, s.kv, s.rowKey(n), appendRow(nil, &a))
}

func (s *sampleTree) repair() (problems []Problem) {
	s.t.Helper()
	s.kv.TakeCounts()
	looked, err := Check(context.Background(), s.kv, CheckOptions{})
	must(s.t, err)
	if s.kv.TakeCounts().Applies != 0 || slices.ContainsFunc(looked.Problems, func(p Problem) bool { return p.Repaired }) {
		s.t.Error("a check without repair changed the store")
	}
	_, err = Check(context.Background(), s.kv, CheckOptions{Repair: true})
	must(s.t, err)
	requireSound(s.t, s.kv)
	return looked.Problems
}

func TestCheckNamesAndRepairs(t *testing.T) {
	for name, c := range map[string]struct {
		spoil        func(*sampleTree)
		path, detail string
		intact       string // a file that has its contents afterwards
	}{
		"link count":  {func(s *sampleTree) { s.editRow(s.linked, func(a *Attr) { a.Nlink = 5 }) }, "/dir/linked", "5 links", "dir/linked"},
		"entry count": {func(s *sampleTree) { s.editRow(s.sub, func(a *Attr) { a.Size = 0 }) }, "/dir/sub", "0 entries", "dir/sub/big"},
		"allocation":  {func(s *sampleTree) { s.editRow(s.big, func(a *Attr) { a.Allocated = 1 }) }, "/dir/sub/big", "allocated", "dir/sub/big"},
		"counters":    {func(s *sampleTree) { put(s.t, s.kv, []byte{kindCounter, 5}, appendTally(nil, tally{9, 0})) }, "", "counters", "dir/small"},
		"superblock":  {func(s *sampleTree) { s.kv.Damage([]byte(superKey)) }, "", "superblock", "dir/small"},
		"root":        {func(s *sampleTree) { s.kv.Damage(s.rowKey(s.root)) }, "/", "lost", "dir/small"},
		"file row":    {func(s *sampleTree) { s.kv.Damage(s.rowKey(s.big)) }, "/dir/sub/big", "attributes", "dir/sub/big"},
		"shared row":  {func(s *sampleTree) { s.kv.Damage(s.rowKey(s.linked)) }, "/dir/linked", "attributes", "dir/sub/linked2"},
		"dir row":     {func(s *sampleTree) { s.kv.Damage(s.rowKey(s.sub)) }, "/dir/sub", "attributes", "dir/sub/big"},
		"contents":    {func(s *sampleTree) { s.kv.Damage(s.lastKeyOf(kindData, s.big)) }, "/dir/sub/big", "contents", "dir/small"},
		"target":      {func(s *sampleTree) { put(s.t, s.kv, s.lastKeyOf(kindTarget, s.symlink), nil) }, "/dir/symlink", "target", "dir/small"},
		"xattr":       {func(s *sampleTree) { s.kv.Damage(s.lastKeyOf(kindXattr, s.small)) }, "/dir/small", "user.a", "dir/small"},
		"lost file":   {func(s *sampleTree) { put(s.t, s.kv, s.rowKey(s.big), nil) }, "#5", "no name", "lost+found/#5"},
		"lost dir":    {func(s *sampleTree) { put(s.t, s.kv, s.rowKey(s.sub), nil) }, "#3/big", "directory is lost", "lost+found/#5-big"},
		"twin": {func(s *sampleTree) {
			put(s.t, s.kv, makeKey(kindEntry, s.sub.ino, "twin"), appendRow(nil, &s.small.attr))
		}, "/dir/sub/twin", "repeats", "dir/small"},
		"cycle": {func(s *sampleTree) {
			put(s.t, s.kv, s.rowKey(s.dir), nil)
			put(s.t, s.kv, makeKey(kindEntry, s.sub.ino, "dir"), appendRow(nil, &s.dir.attr))
		}, "", "under it", "lost+found/#3-sub/big"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSampleTree(t)
			c.spoil(s)
			problems := s.repair()
			if !slices.ContainsFunc(problems, func(p Problem) bool {
				return (p.Path == c.path || name == "cycle") && strings.Contains(p.Detail, c.detail)
			}) {
				t.Errorf("the check found %+v", problems)
			}
			f := openFixture(t, s.kv, Options{})
			got := f.contents(f.at(c.intact))
			if !bytes.Equal(got, randomBytes(1, 300_000)) && string(got) != "small" && string(got) != "linked" {
				t.Errorf("%s has %d other bytes", c.intact, len(got))
			}
			f.make(f.Root(), "new", TypeDir)
		})
	}
}

func TestAnyOneRecordCanBeLost(t *testing.T) {
	for _, key := range newSampleTree(t).kv.Keys() {
		for _, how := range []string{"damaged", "garbled", "deleted"} {
			s := newSampleTree(t)
			switch {
			case how == "damaged":
				s.kv.Damage([]byte(key))
			case key == superKey:
				continue // then it is not a file system
			case how == "garbled" && key[0] != kindXattr && key[0] != kindData:
				put(t, s.kv, []byte(key), []byte("garbage"))
			default:
				put(t, s.kv, []byte(key), nil)
			}
			bystander := key == string(makeKey(kindEntry, RootIno, "bystander")) || strings.HasPrefix(key, string(makeKey(kindData, 8, "")))
			if essential := key == superKey || key == string(s.rowKey(s.root)); !essential && !bystander {
				f := openUnchecked(t, s.kv.Fork(), Options{})
				if data, err := f.tryRead("bystander"); string(data) != "untouched" || err != nil {
					t.Errorf("with %q %s, another file gives %q, %v", key, how, data, err)
				}
			}
			if len(s.repair()) == 0 {
				t.Errorf("with %q %s, the check found nothing", key, how)
			}
		}
	}
}

func TestDamagedFilesGiveEIOAndCanBeRemoved(t *testing.T) {
	s := newSampleTree(t)
	s.kv.Damage(s.lastKeyOf(kindData, s.small))
	f := openFixture(t, s.kv, Options{})
	_, err := f.tryRead("dir/small")
	wantErr(t, "reading", Errno(err), syscall.EIO)

	n := f.at("dir/small")
	must(t, f.Write(n, []byte("x"), 1))
	wantErr(t, "Sync", Errno(f.Sync()), syscall.EIO)
	wantErr(t, "the next Fsync", Errno(f.Fsync(n)), syscall.EIO)
	must(t, errors.Join(f.Sync(), f.Unlink(f.at("dir"), "small")))
	f.Forget(n.ino, 2)
}

func TestForeignKeysAreReportedAndKept(t *testing.T) {
	s := newSampleTree(t)
	for _, key := range []string{"apple", "data", "zebra"} {
		put(t, s.kv, []byte(key), []byte("somebody's"))
	}
	before := s.kv.Keys()
	report, err := Check(context.Background(), s.kv, CheckOptions{Repair: true})
	must(t, err)
	if len(report.Problems) != 2 || report.Problems[0].Repaired || !slices.Equal(s.kv.Keys(), before) {
		t.Errorf("got %+v", report.Problems)
	}
}
