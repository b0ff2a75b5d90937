package frozen

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	_ "github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/flexspace"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// makers has the archives of a release. Each is given an empty directory.
var makers = map[string]func(t *testing.T, dir string) (files, expected){
	"clean": makeClean, "unclean": makeUnclean, "shared": makeShared, "array": makeArray, "flexspace": makeSpaces, "tablefs": makeTree,
}

func TestFreeze(t *testing.T) {
	release := os.Getenv("KVR_FREEZE")
	if release == "" {
		t.Skip(`writes a release's archives only under "make freeze"`)
	}
	dir := filepath.Join("testdata", release)
	if _, err := os.Lstat(dir); err == nil {
		t.Fatalf("api/frozen/%s exists, and a release's stores never change; choose a new name, or delete it if it was never released", dir)
	}
	archives := map[string][]byte{}
	for name, maker := range makers {
		f, want := maker(t, t.TempDir())
		archives[name] = pack(t, f, want)
	}
	must(t, os.MkdirAll(dir, 0o755))
	for name, archive := range archives {
		must(t, os.WriteFile(filepath.Join(dir, name+".tar.gz"), archive, 0o644))
	}
}

// filling returns n bytes that compress well, and differ from seed to seed and from each 512 to the next.
func filling(seed, n int) []byte {
	b := bytes.Repeat([]byte{byte('a' + seed%26)}, n)
	for off := 0; off < n; off += 512 {
		copy(b[off:], fmt.Sprintf("%d@%d", seed, off/512))
	}
	return b
}

// A twin writes to a store and to a map.
type twin struct {
	*testing.T
	db     *kvrangedb.DB
	model  map[string]*record // nil for a key that is gone
	writes int
}

// small makes a few hundred keys enough for several partitions and layers.
const small = 2 << 10

func newTwin(t *testing.T, location string, opts kvrangedb.Options) *twin {
	w := &twin{T: t, model: map[string]*record{}}
	w.open(location, opts)
	return w
}

func (w *twin) open(location string, opts kvrangedb.Options) {
	db, err := kvrangedb.Open(location, &opts)
	must(w.T, err)
	w.db = db
	w.Cleanup(func() { db.Close() })
}

func (w *twin) put(key string, size int, placement kvrangedb.Placement, tag string) {
	w.writes++
	value := filling(w.writes, size)
	must(w.T, w.db.PutWith([]byte(key), value, kvrangedb.PutOptions{Placement: placement, Tag: []byte(tag)}))
	w.model[key] = &record{[]byte(key), []byte(tag), summarize(value)}
}

func (w *twin) delete(key string) {
	must(w.T, w.db.Delete([]byte(key)))
	w.model[key] = nil
}

// deleteRange takes an empty end for no bound.
func (w *twin) deleteRange(start, end string) {
	must(w.T, w.db.DeleteRange([]byte(start), append([]byte(nil), end...)))
	for key := range w.model {
		if key >= start && (end == "" || key < end) {
			w.model[key] = nil
		}
	}
}

func (w *twin) expected(name string) expectedStore {
	want := expectedStore{Name: name}
	for _, key := range slices.Sorted(maps.Keys(w.model)) {
		if r := w.model[key]; r != nil {
			want.Records = append(want.Records, *r)
		} else {
			want.Absent = append(want.Absent, []byte(key))
		}
	}
	return want
}

// everyKind makes each kind of write, under a prefix. A later round overwrites and deletes some of an earlier one's.
func (w *twin) everyKind(prefix string, round int) {
	key := func(kind string, i int) string { return fmt.Sprintf("%s%s/%03d", prefix, kind, i) }
	for i := round; i < 120; i += round + 1 {
		w.put(key("packed", i*37%120), i*i%700, kvrangedb.Auto, strings.Repeat("t", i%17))
	}
	for i := round; i < 20; i += round + 1 {
		w.put(key("direct", i), 2100+300*i, kvrangedb.Auto, "")
		w.put(key("hot", i), i, kvrangedb.Hot, "hot")
		w.put(key("cold", i), 3000+200*i, kvrangedb.Cold, "")
	}
	w.put(key("direct", round), 10, kvrangedb.Auto, "was direct")
	w.put(key("packed", round), 5000, kvrangedb.Auto, "was packed")
	w.put(fmt.Sprintf("%s\x00\xff%d\x00", prefix, round), 1, kvrangedb.Auto, "\x00\xff")
	for _, kind := range []string{"packed", "direct", "hot", "cold"} {
		w.delete(key(kind, 19-round))
		w.deleteRange(key(kind, 10+3*round), key(kind, 12+3*round))
	}
	w.put(key("hot", 10+3*round), 33, kvrangedb.Hot, "back")
}

func (w *twin) await(what string, done func() bool) {
	for start := time.Now(); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > 30*time.Second {
			w.Fatalf("gave up waiting for %s", what)
		}
	}
}

// killed returns the files as a kill would leave them now: they are read until no maintenance comes between.
func killed(t *testing.T, dir string) files {
	var last files
	for range 100 {
		f, err := readFiles(dir)
		if err == nil && f.equal(last) {
			return f
		}
		last = f
	}
	t.Fatal("the store does not come to rest")
	return nil
}

func (w *twin) closed(dir, location string) (files, expected) {
	must(w.T, w.db.Close())
	return killed(w.T, dir), expected{Location: location, Stores: []expectedStore{w.expected("")}}
}

// makeClean has two epochs, cold and trimmed packs, the longest key, and a value of three records.
func makeClean(t *testing.T, dir string) (files, expected) {
	location, opts := dir+"/store", kvrangedb.Options{MemtableSize: small}
	w := newTwin(t, location, opts)
	w.everyKind("", 0)
	w.everyKind("", 1)
	must(t, w.db.Compact(t.Context()))
	if w.db.Stats().Maintenance.BytesMoved == 0 {
		t.Fatal("there is no cold pack")
	}
	must(t, w.db.Close())

	w.open(location, opts)
	const thinned = 400
	for i := range thinned {
		w.put(fmt.Sprintf("thinned/%03d", i), 500, kvrangedb.Auto, "")
	}
	for i := range thinned {
		if i%5 < 2 {
			w.delete(fmt.Sprintf("thinned/%03d", i))
		}
	}
	w.await("a trimmed pack", func() bool { return w.db.Stats().Maintenance.PacksTrimmed > 0 })
	w.put(strings.Repeat("k", 16<<10), 7, kvrangedb.Auto, "")
	w.put("large", 2<<20+4099, kvrangedb.Auto, "large")
	w.put("zz", 1, kvrangedb.Hot, "")
	w.deleteRange("z", "")
	w.everyKind("", 2)
	if index := w.db.Stats().Index; index.Partitions < 2 || index.DirectEntries == 0 {
		t.Fatalf("the index is too plain: %+v", index)
	}
	return w.closed(dir, "DIR/store")
}

// makeUnclean has each kind of write in a log to replay, and then half of a batch.
func makeUnclean(t *testing.T, dir string) (files, expected) {
	w := newTwin(t, dir+"/store", kvrangedb.Options{MemtableSize: small})
	w.everyKind("", 0)
	must(t, w.db.Close())
	w.open(dir+"/store", kvrangedb.Options{})
	w.put("large", 1<<20+4099, kvrangedb.Auto, "")
	w.everyKind("", 1)
	w.everyKind("new/", 0)
	must(t, w.db.Sync())
	synced := killed(t, dir)

	var lost kvrangedb.Batch
	lost.DeleteRange([]byte("hot/"), []byte("hot0"))
	for i := range 40 {
		key := fmt.Sprint("lost/", i)
		lost.Put([]byte(key), filling(i, 1500+i%10/9*2000))
		w.model[key] = nil
	}
	must(t, w.db.Apply(&lost), w.db.Sync())
	torn := false
	for name, later := range killed(t, dir) {
		if had := len(synced[name]); strings.HasSuffix(name, ".seg") && len(later) > had {
			synced[name], torn = later[:(had+len(later))/2], true
		}
	}
	if !torn {
		t.Fatal("no segment grew")
	}
	return synced, expected{Location: "DIR/store", Stores: []expectedStore{w.expected("")}}
}

// makeShared has a checkpoint, a split and a merge. The first store's writer is killed while it has the lease.
func makeShared(t *testing.T, dir string) (files, expected) {
	location, ctx := dir+"/store", t.Context()
	lower := newTwin(t, location, kvrangedb.Options{Shared: true, MemtableSize: small})
	for _, prefix := range []string{"a/", "g/", "p/"} {
		lower.everyKind(prefix, 0)
	}
	must(t, lower.db.Checkpoint(ctx, "monday"))
	monday := lower.expected("monday")
	monday.Checkpoint = true
	must(t, lower.db.Split(ctx, []byte("m"), "upper"), lower.db.Split(ctx, []byte("f"), "middle"), lower.db.Merge(ctx, "middle"))
	must(t, lower.db.Close())

	upper := newTwin(t, location, kvrangedb.Options{Name: "upper", MemtableSize: small})
	for key, r := range lower.model {
		if key >= "m" {
			upper.model[key] = r
			delete(lower.model, key)
		}
	}
	upper.everyKind("p/", 1)
	must(t, upper.db.Close())

	lower.open(location, kvrangedb.Options{})
	lower.everyKind("g/", 1)
	must(t, lower.db.Sync())
	return killed(t, dir), expected{Location: "DIR/store", Stores: []expectedStore{lower.expected(""), upper.expected("upper"), monday}}
}

func makeArray(t *testing.T, dir string) (files, expected) {
	want := expected{Location: "array:DIR/a,DIR/b,DIR/c"}
	w := newTwin(t, want.in(dir), kvrangedb.Options{})
	w.everyKind("", 0)
	return w.closed(dir, want.Location)
}

// makeSpaces has a space of one record, and one with enough extents for a tree.
func makeSpaces(t *testing.T, dir string) (files, expected) {
	db, err := kvrangedb.Open(dir+"/store", nil)
	must(t, err)
	want := expected{Location: "DIR/store", Spaces: map[string]expectedSpace{}}
	for name, inserts := range map[string]int{"small": 2, "large": 300} {
		space, err := flexspace.Open(db, name)
		must(t, err)
		model := filling(0, 1000*inserts)
		_, err = space.WriteAt(model, 0)
		must(t, err)
		for i := range inserts {
			off, data := i*7919%len(model), filling(i, 1+i%40)
			must(t, space.Insert(data, int64(off)))
			model = slices.Insert(model, off, data...)
		}
		const hole = 10_000
		must(t, space.Collapse(500, int64(400*inserts)))
		model = slices.Delete(model, 500, 500+400*inserts)
		must(t, space.Truncate(int64(len(model)+hole)), space.Close())
		want.Spaces[name] = expectedSpace{summarize(append(model, make([]byte, hole)...)), int64(len(model))}
	}
	must(t, db.Close())
	return killed(t, dir), want
}
