package fscore

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func put(t *testing.T, store *kvtest.Store, key, value []byte) {
	t.Helper()
	b := store.NewBatch()
	opts := kv.PutOptions{}
	if _, rest, err := cutTag(value); key[0] == kindEntry && err == nil {
		opts.Tag = value[:len(value)-len(rest)]
	}
	if value == nil {
		b.Delete(key)
	} else {
		b.Put(key, value, opts)
	}
	must(t, store.Apply(b))
}

func TestForeignStoresAreRefusedUntouched(t *testing.T) {
	newer, featured := encodeSuper(), encodeSuper()
	newer[11]++
	featured[15] = 1
	for _, c := range []struct {
		key   string
		value []byte
		holds bool
	}{
		{"user:1", []byte("x"), false}, {superKey, []byte("something else entirely"), false},
		{superKey, newer, true}, {superKey, featured, true}, {superKey, superWithField(101), true},
	} {
		store := kvtest.New()
		put(t, store, []byte(c.key), c.value)
		store.TakeCounts()
		_, err := Open(store, Options{})
		wantErr(t, "Open", err, device.ErrIncompatible)
		_, err = Check(context.Background(), store, CheckOptions{Repair: true})
		wantErr(t, "Check", err, device.ErrIncompatible)
		if holds, err := Holds(store); holds != c.holds || err != nil || store.TakeCounts().Applies != 0 {
			t.Errorf("%q: Holds gave %v, %v, or the store was written", c.value, holds, err)
		}
	}
}

func TestReadOnlyWritesNothing(t *testing.T) {
	_, err := Open(kvtest.New(), Options{ReadOnly: true})
	wantErr(t, "an empty store", err, device.ErrNoStore)

	f := newFixture(t)
	f.file(f.Root(), "kept", []byte("data"))
	f.file(f.Root(), "orphan", []byte("data"))
	must(t, errors.Join(f.Unlink(f.Root(), "orphan"), f.Sync()))
	ro := openFixture(t, f.kv.Fork(), Options{ReadOnly: true})
	n := ro.at("kept")
	_, err = ro.Create(ro.Root(), "new", Spec{Mode: TypeRegular})
	for _, err := range []error{err, ro.Write(n, []byte("x"), 0), ro.Unlink(ro.Root(), "kept"), ro.Collapse(n, 0, 1)} {
		wantErr(t, "a change", err, syscall.EROFS)
	}
	if string(ro.contents(n)) != "data" || errors.Join(ro.Fsync(n), ro.Sync(), ro.Close()) != nil || ro.kv.TakeCounts().Applies != 0 {
		t.Error("reading failed, or wrote")
	}
}

func TestLimits(t *testing.T) {
	f := newFixture(t)
	n := f.make(f.Root(), strings.Repeat("\xff", MaxName), TypeRegular)
	for name, want := range map[string]error{
		strings.Repeat("n", MaxName+1): syscall.ENAMETOOLONG, "": syscall.EINVAL, "..": syscall.EINVAL, "a/b": syscall.EINVAL, "a\x00": syscall.EINVAL,
	} {
		_, err := f.Create(f.Root(), name, Spec{Mode: TypeRegular})
		wantErr(t, name, err, want)
	}
	_, err := f.Create(f.Root(), "l", Spec{Mode: TypeSymlink, Target: strings.Repeat("t", MaxTarget+1)})
	wantErr(t, "a long target", err, syscall.ENAMETOOLONG)
	must(t, f.Write(n, []byte("z"), MaxFileSize-1))
	wantErr(t, "a write past the largest size", f.Write(n, []byte("zz"), MaxFileSize-1), syscall.EFBIG)
	wantErr(t, "an insert into the largest file", f.Insert(n, []byte("z"), 0), syscall.EFBIG)
	wantErr(t, "a collapse past the end", f.Collapse(f.file(f.Root(), "s", []byte("ab")), 1, 2), syscall.EINVAL)
	wantErr(t, "a large attribute", f.SetXattr(n, "user.a", make([]byte, MaxXattr+1), XattrAny), syscall.E2BIG)
	for i := 0; err == nil || i == 0; i++ {
		err = f.SetXattr(n, "user."+nth(i)+strings.Repeat("n", 240), nil, XattrAny)
	}
	wantErr(t, "too many attributes", err, syscall.ENOSPC)
}

// Rule 1 of the package: whichever batch fails, nothing changes, and a crash before any batch leaves a sound tree.
func TestEachOperationIsOneBatch(t *testing.T) {
	f := newFixture(t)
	root := f.Root()
	dir, file := f.make(root, "dir", TypeDir), f.file(root, "file", randomBytes(1, 200_000))
	f.make(root, "empty", TypeDir)
	f.make(root, "victim", TypeSymlink)
	must(t, f.Sync())
	setSize := func() error { _, err := f.SetAttr(file, Change{Fields: FieldSize, Size: 100_000}); return err }
	for i, operation := range []func() error{
		func() error { _, err := f.Create(dir, "new", Spec{Mode: TypeSymlink, Target: "t"}); return err },
		func() error { return f.Link(file, dir, "link") },
		func() error { return f.SetXattr(file, "user.a", []byte("v"), XattrCreate) },
		func() error { return f.Write(file, randomBytes(2, directWrite), 10) },
		func() error { return f.Insert(file, []byte("abc"), 7) },
		setSize,
		func() error { return f.Rename(root, "file", root, "victim", Replace) },
		func() error { return f.Rename(root, "empty", dir, "link", Exchange) },
		func() error { return f.Rmdir(dir, "link") },
		func() error { return f.Unlink(root, "victim") },
	} {
		before, data, keys := file.Attr(), f.contents(file), f.kv.Keys()
		f.kv.FailNextApply(device.ErrClosed)
		wantErr(t, nth(i), operation(), device.ErrClosed)
		if file.Attr() != before || !bytes.Equal(f.contents(file), data) || !slices.Equal(f.kv.Keys(), keys) {
			t.Fatalf("operation %d failed and changed something", i)
		}
		f.kv.TakeCounts()
		must(t, operation())
		if applies := f.kv.TakeCounts().Applies; applies != 1 {
			t.Errorf("operation %d took %d batches", i, applies)
		}
		requireSound(t, f.kv.Fork())
	}
}

func TestOpenButUnlinked(t *testing.T) {
	f := newFixture(t)
	start := f.kv.Keys()
	n := f.file(f.Root(), "file", randomBytes(1, 300_000))
	must(t, errors.Join(f.SetXattr(n, "user.a", nil, XattrAny), f.Unlink(f.Root(), "file"), f.Write(n, []byte("new"), 0)))
	a, err := f.SetAttr(n, Change{Fields: FieldSize | FieldMode, Size: 3, Mode: 0o400})
	if err != nil || a.Nlink != 0 || string(f.contents(n)) != "new" {
		t.Fatalf("got %+v, %v", a, err)
	}
	if report := requireSound(t, f.kv); report.Orphans != 1 {
		t.Errorf("%d orphans", report.Orphans)
	}
	if keys := f.crash().kv.Keys(); !slices.Equal(keys, start) {
		t.Errorf("after a crash the store still has %q", keys)
	}
	f.Release(n)
	must(t, f.Sync())
	if usage, _ := f.Usage(); usage.Inodes != 1 || !slices.Equal(f.kv.Keys(), start) {
		t.Errorf("after the release there are %d inodes and the keys %q", usage.Inodes, f.kv.Keys())
	}
}

func TestRemovingAFileOfManyExtents(t *testing.T) {
	f := newFixture(t)
	start := f.kv.Keys()
	n := f.make(f.Root(), "huge", TypeRegular)
	const extents = 40_000
	for i := range int64(extents) {
		must(t, f.Write(n, []byte("x"), i<<20))
	}
	must(t, f.Sync())
	full := f.kv.Space().Used

	cut := f.crash()
	var crashes []*kvtest.Store
	cut.kv.OnApply(func() error { crashes = append(crashes, cut.kv.Fork()); return nil })
	_, err := cut.SetAttr(cut.at("huge"), Change{Fields: FieldSize, Size: 1<<20 + 1})
	must(t, err)
	eventually(t, "the cut extents to be freed", func() bool { return cut.kv.Space().Used < full/100 })
	must(t, cut.Close())
	if used := openFixture(t, crashes[min(1, len(crashes)-1)], Options{}).kv.Space().Used; len(crashes) > 1 && used > full/100 {
		t.Errorf("after a crash that followed the truncation, %d of %d bytes are in use", used, full)
	}

	f.kv.TakeCounts()
	must(t, f.Unlink(f.Root(), "huge"))
	recovered := f.crash()
	f.Release(n)
	must(t, f.Sync())
	if c := f.kv.TakeCounts(); c.Gets+c.Deletes+c.Puts > 20 || !slices.Equal(f.kv.Keys(), start) || !slices.Equal(recovered.kv.Keys(), start) {
		t.Errorf("removal took %+v and left %q, or %q over a crash", c, f.kv.Keys(), recovered.kv.Keys())
	}
}

func TestFullStore(t *testing.T) {
	f := newFixture(t)
	f.kv.SetCapacity(12 << 20)
	data := randomBytes(1, 50_000)
	fill := func(prefix string) (files int) {
		for ; ; files++ {
			n, err := f.Create(f.Root(), prefix+nth(files), Spec{Mode: TypeRegular})
			if err == nil {
				err = f.Write(n, data, 0)
				f.Release(n)
			}
			if err != nil {
				wantErr(t, "filling", Errno(err), syscall.ENOSPC)
				return files
			}
		}
	}
	files := fill("a")
	must(t, f.Sync()) // every write that was accepted fits
	if got := f.crash(); !bytes.Equal(got.contents(got.at("a"+nth(files-1))), data) {
		t.Error("the last accepted write is lost")
	}
	for i := range files / 2 {
		must(t, f.Unlink(f.Root(), "a"+nth(i)))
	}
	if again := fill("b"); again < files/2-1 {
		t.Errorf("%d files fit where %d were removed", again, files/2)
	}
}

func TestChangesBecomeDurableUnasked(t *testing.T) {
	for _, opts := range []Options{{SyncInterval: 5 * time.Millisecond}, {SyncWhenQuiet: true}} {
		f := openFixture(t, kvtest.New(), opts)
		n := f.make(f.Root(), "file", TypeRegular)
		for round := range int64(3) {
			f.kv.TakeCounts()
			must(t, f.Write(n, []byte("x"), round))
			eventually(t, "the write to be stored", func() bool { return f.dirty.bytes.Load() == 0 })
			eventually(t, "a sync", func() bool { return f.kv.TakeCounts().Syncs > 0 })
			if got := f.crash(); got.at("file").Attr().Size != round+1 {
				t.Fatalf("write %d is not in the store", round)
			}
		}
	}
}

func TestClose(t *testing.T) {
	f := newFixture(t)
	n := f.file(f.Root(), "file", []byte("buffered"))
	must(t, f.Close())
	_, readErr := f.Read(n, make([]byte, 1), 0)
	_, lookupErr := f.Lookup(f.Root(), "file")
	for _, err := range []error{readErr, lookupErr, f.Write(n, []byte("x"), 0), f.Unlink(f.Root(), "file"), f.Sync(), f.Close()} {
		wantErr(t, "after Close", err, device.ErrClosed)
	}
	if got := f.crash(); string(got.contents(got.at("file"))) != "buffered" {
		t.Error("Close lost a write")
	}
}

func TestCosts(t *testing.T) {
	f := newFixture(t)
	dir := f.make(f.Root(), "dir", TypeDir)
	for i := range 100 {
		f.Release(f.make(dir, nth(i), TypeRegular))
	}
	if f.NodeCount() != 2 {
		t.Errorf("%d nodes are kept, and only two have references", f.NodeCount())
	}
	f.kv.TakeCounts()
	if names, c := f.names(dir), f.kv.TakeCounts(); len(names) != 100 || c.Gets+c.IterValues != 0 || c.Iters != 1 {
		t.Errorf("listing %d names took %+v", len(names), c)
	}
	n, err := f.Lookup(dir, nth(7))
	if c := f.kv.TakeCounts(); err != nil || c.Gets != 1 {
		t.Errorf("a lookup took %+v, %v", c, err)
	}
	_, err = f.GetXattr(n, "security.capability")
	if c := f.kv.TakeCounts(); !errors.Is(err, syscall.ENODATA) || c.Gets != 0 {
		t.Errorf("an absent attribute took %+v, %v", c, err)
	}
	before := len(f.kv.Keys())
	must(t, errors.Join(f.Write(n, []byte("small"), 0), f.Sync()))
	if added := len(f.kv.Keys()) - before; added != 1 {
		t.Errorf("a small file has %d records", added)
	}
}

// roundTrip checks that b is either damage, or stands for something that survives being stored again.
func roundTrip[T comparable](t *testing.T, b []byte, decode func([]byte) (T, error), encode func([]byte, T) []byte) {
	first, err := decode(b)
	if errors.Is(err, device.ErrCorrupt) {
		return
	}
	if second, againErr := decode(encode(nil, first)); errors.Join(err, againErr) != nil || second != first {
		t.Errorf("%x gave %+v, %v, and then %+v, %v", b, first, err, second, againErr)
	}
}

func FuzzDecoders(f *testing.F) {
	a := blankAttr(tag{7, TypeRegular})
	f.Add(appendRow(nil, &a))
	f.Add(fixedRow(&a))
	f.Add(appendTag(nil, a.tag()))
	f.Add(appendTally(nil, tally{1, 2}))
	f.Add(encodeSuper())
	f.Add(superWithField(2))
	f.Fuzz(func(t *testing.T, b []byte) {
		roundTrip(t, b, decodeRow, func(dst []byte, a Attr) []byte { return appendRow(dst, &a) })
		roundTrip(t, b, decodeTag, appendTag)
		roundTrip(t, b, decodeTally, appendTally)
		_, err := decodeSuper(b)
		if err != nil && !errors.Is(err, device.ErrIncompatible) && !errors.Is(err, device.ErrCorrupt) {
			t.Error(err)
		}
	})
}
