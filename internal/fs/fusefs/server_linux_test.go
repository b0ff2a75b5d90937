package fusefs

import (
	"fmt"
	"log/slog"
	"math"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func TestOnlyWritersMayInsert(t *testing.T) {
	const owner, group, stranger, noProcess = 10, 20, 30, math.MaxUint32
	for _, c := range []struct {
		uid, gid, mode uint32
		want           bool
	}{
		{0, 0, 0, true},
		{owner, stranger, 0o200, true},
		{owner, group, 0o466, false},
		{stranger, group, 0o020, true},
		{stranger, group, 0o646, false},
		{stranger, stranger, 0o664, false},
		{stranger, stranger, 0o666, true},
	} {
		caller := fuse.Caller{Owner: fuse.Owner{Uid: c.uid, Gid: c.gid}, Pid: noProcess}
		if mayWrite(&caller, &fscore.Attr{UID: owner, GID: group, Mode: c.mode}) != c.want {
			t.Errorf("wrong for %+v", c)
		}
	}
}

func TestAForgottenPositionOfARemovedNameSkipsNothing(t *testing.T) {
	fs, err := fscore.Open(kvtest.New(), fscore.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer fs.Close()
	for _, name := range []string{"aa", "bb1", "bb3", "cc"} {
		if _, err := fs.Create(fs.Root(), name, fscore.Spec{Mode: fscore.TypeRegular}); err != nil {
			t.Fatal(err)
		}
	}
	for after, want := range map[string]string{"bb1": "[bb3 cc]", "bb2": "[bb1 bb3 cc]", "zz": "[]"} {
		s := &server{fs: fs, log: slog.Default()}
		in := fuse.ReadIn{InHeader: fuse.InHeader{NodeId: fscore.RootIno}, Offset: positionOf([]byte(after)), Size: 4096}
		out := fuse.NewDirEntryList(make([]byte, in.Size), in.Offset)
		status := s.ReadDir(nil, &in, out)
		entries, err := fuse.ParseDirEntries(out.Bytes())
		var names []string
		for _, e := range entries {
			names = append(names, e.Name)
		}
		if !status.Ok() || err != nil || fmt.Sprint(names) != want {
			t.Errorf("after %s come %v: %v, %v", after, names, status, err)
		}
	}
}
