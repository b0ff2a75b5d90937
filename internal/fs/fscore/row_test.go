package fscore

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
)

// fixedRow is a row as format 1 has it.
func fixedRow(a *Attr) []byte {
	be := binary.BigEndian
	b := append(be.AppendUint64(nil, a.Ino), byte(a.Type()>>typeShift), flagIf(flagHot, a.Hot)|flagIf(flagXattrs, a.hasXattrs))
	b = be.AppendUint16(b, uint16(a.Mode&PermMask))
	for _, v := range []uint32{a.Nlink, a.UID, a.GID, a.Rdev} {
		b = be.AppendUint32(b, v)
	}
	b = be.AppendUint64(be.AppendUint64(b, uint64(a.Size)), uint64(a.Allocated))
	for _, t := range []Time{a.Atime, a.Mtime, a.Ctime} {
		b = be.AppendUint32(be.AppendUint64(b, uint64(t.Sec)), t.Nsec)
	}
	return b
}

func oneOf[T any](rng *rand.Rand, values ...T) T { return values[rng.IntN(len(values))] }

func TestRowsOfBothFormatsKeepEveryField(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	number := func() uint32 { return oneOf[uint32](rng, 0, 1, 1000, math.MaxUint32) }
	moment := func() Time {
		return Time{oneOf[int64](rng, math.MinInt64, -1, 1_800_000_000, math.MaxInt64), oneOf[uint32](rng, 0, maxNsec)}
	}
	for range 5000 {
		a := Attr{
			Ino: oneOf[uint64](rng, 1, 127, 128, 1<<49, maxIno), Size: oneOf[int64](rng, 0, 5, MaxFileSize),
			Mode:  oneOf[uint32](rng, TypeRegular, TypeDir, TypeChar, TypeSocket) | rng.Uint32N(PermMask+1),
			Atime: moment(), Mtime: moment(), Ctime: moment(), Nlink: number(), UID: number(), GID: number(), Rdev: number(),
			Hot: oneOf(rng, true, false), hasXattrs: oneOf(rng, true, false),
		}
		a.Allocated = oneOf(rng, 0, a.Size/2, a.Size)
		for _, row := range [][]byte{appendRow(nil, &a), fixedRow(&a)} {
			if got, err := decodeRow(row); got != a || err != nil || isLink(row) {
				t.Fatalf("%+v came back as %+v, %v", a, got, err)
			}
			_, err := decodeRow(row[:rng.IntN(len(row))])
			wantErr(t, "part of a row", err, device.ErrCorrupt)
		}
		if link := appendTag(nil, a.tag()); len(link) != tagLen(a.Ino) || !isLink(link) {
			t.Fatalf("the link of inode %d is %x", a.Ino, link)
		}
	}
}

func TestAUsualRowIsShort(t *testing.T) {
	at := Time{1_800_000_000, maxNsec}
	a := Attr{Ino: 1_000_000, Mode: TypeRegular | 0o644, Nlink: 1, UID: 1000, GID: 1000, Atime: at, Mtime: at, Ctime: at}
	if row := appendRow(nil, &a); len(row) > 22 {
		t.Errorf("a new file's row has %d bytes", len(row))
	}
}

func TestRowsOfFormat1LiveBesideShortOnes(t *testing.T) {
	s := newSampleTree(t)
	b := s.kv.NewBatch()
	for _, n := range []*Node{s.root, s.dir, s.big, s.linked} {
		row, opts := fixedRow(&n.attr), kv.PutOptions{}
		if n.at.kind == kindEntry {
			opts.Tag = row[:fixedTagLen]
		}
		b.Put(s.rowKey(n), row, opts)
	}
	link := fixedRow(&s.linked.attr)[:fixedTagLen]
	b.Put(makeKey(kindEntry, s.dir.ino, "linked"), link, kv.PutOptions{Tag: link})
	must(t, s.kv.Apply(b))
	requireSound(t, s.kv)

	f := openFixture(t, s.kv, Options{})
	if f.at("dir/linked") != f.at("dir/sub/linked2") || f.at("dir/sub/big").Attr() != s.big.attr {
		t.Error("the old rows are misread")
	}
	must(t, f.Rename(f.at("dir"), "linked", f.Root(), "moved", Replace))
	if names := f.names(f.Root()); !slices.Equal(names, []string{"bystander", "dir", "moved"}) {
		t.Errorf("the root has %q", names)
	}
}
