package kvrangedb

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

// With this memtable a dictionary is trained on about a hundred rows.
var trainsSoon = Options{MemtableSize: 16 << 10, IndexCacheSize: 1 << 20, ValueCacheSize: -1}

const rowSize = 150

func (f *fixture) put(key string, value []byte, opts PutOptions) {
	f.t.Helper()
	f.must(f.PutWith([]byte(key), value, opts))
	f.known[key], f.want[key] = true, string(value)
}

// putRows puts values that compress only with a dictionary.
func (f *fixture) putRows(from, count int) {
	f.t.Helper()
	for i := from; i < from+count; i++ {
		f.put(numberedKey(i), testgen.Record(uint64(i), rowSize), PutOptions{})
	}
}

// train makes a dictionary, and puts rows that need it.
func (f *fixture) train() {
	f.t.Helper()
	f.putRows(0, 150)
	f.must(f.values.Compressor.Train())
	f.putRows(0, 300)
	f.fold()
}

func TestSmallValuesShrinkOnceADictionaryIsTrained(t *testing.T) {
	f := startManual(t, simkv.Config{}, trainsSoon)
	f.putRows(0, 5000)
	f.fold()
	before := f.Stats()
	if ratio := before.CompressionRatio(); ratio < 1.8 || len(f.records(record.Dictionary)) != 1 {
		t.Errorf("the ratio is %.2f, with dictionaries %v", ratio, f.records(record.Dictionary))
	}
	f.restart()
	if after := f.Stats(); after.SavedBytes != before.SavedBytes {
		t.Errorf("%d bytes were saved, and after an open %d", before.SavedBytes, after.SavedBytes)
	}
	f.putRows(5000, 10)
	f.fold()
	if saved := f.Stats().SavedBytes - before.SavedBytes; saved < 10*rowSize/2 {
		t.Errorf("the next epoch saved only %d bytes on its first ten values", saved)
	}
	f.verify()
	f.unsetRange("key", "kez")
	f.compact()
	if s := f.Stats(); s.SavedBytes != 0 || s.LiveBytes != 0 {
		t.Errorf("an empty store has %d live bytes, and saves %d", s.LiveBytes, s.SavedBytes)
	}
}

func TestNewKindsOfValueGetANewDictionary(t *testing.T) {
	f := startManual(t, simkv.Config{}, trainsSoon)
	f.train()
	for i := range 6000 {
		value := fmt.Appendf(nil, "<reading station=%q pressure-hectopascal='%d' visibility=\"UNLIMITED\"/>", "NORTH-QUAY", i)
		f.put(fmt.Sprint("xml", i), value, PutOptions{})
	}
	f.fold()
	if got := f.records(record.Dictionary); len(got) != 2 {
		t.Errorf("the dictionaries are %v", got)
	}
	f.restart()
	f.verify()
}

func TestValuesThatDoNotCompressAreStoredAsTheyAre(t *testing.T) {
	written := map[Compression]uint64{}
	for _, level := range []Compression{DefaultCompression, NoCompression} {
		opts := trainsSoon
		opts.Compression = level
		f := startManual(t, simkv.Config{}, opts)
		f.setAll(3000, 100, Auto)
		f.fold()
		written[level] = f.Stats().Device.BytesWritten
	}
	if written[DefaultCompression] != written[NoCompression] {
		t.Errorf("bytes written: %v", written)
	}
}

func TestLongValuesShrinkWhereverTheyLive(t *testing.T) {
	stored := map[string]int64{}
	for name, c := range map[string]struct {
		level     Compression
		placement Placement
	}{"hot": {DefaultCompression, Hot}, "cold": {DefaultCompression, Cold}, "best": {BestCompression, Hot}, "none": {NoCompression, Cold}} {
		f := startManual(t, simkv.Config{}, Options{Compression: c.level})
		// The second round's values go through the log, and are written back.
		for round := range 2 {
			for i := range 4 {
				f.put(numberedKey(i), testgen.Record(uint64(4*round+i), 100_000), PutOptions{Placement: c.placement, Tag: []byte("tag")})
			}
		}
		f.compact()
		f.verify()
		s := f.Stats()
		stored[name] = s.LiveBytes
		if plain := s.LiveBytes + s.SavedBytes; plain < 400_000 || plain > 400_200 {
			t.Errorf("%s: %d live bytes, and %d saved", name, s.LiveBytes, s.SavedBytes)
		}
		room := make([]byte, 0, 100_000)
		got, err := f.AppendValue(room, []byte(numberedKey(0)))
		if f.must(err); string(got) != f.want[numberedKey(0)] || &got[0] != &room[:1][0] {
			t.Errorf("%s: the value did not come into the caller's buffer", name)
		}
	}
	if stored["hot"] > stored["none"]/2 || stored["cold"] >= stored["hot"] || stored["best"] >= stored["hot"] {
		t.Errorf("live bytes: %v", stored)
	}
}

func TestCompactCompressesWhatItMoves(t *testing.T) {
	opts := trainsSoon
	opts.Compression = NoCompression
	f := startManual(t, simkv.Config{}, opts)
	for i := range 3000 {
		f.putRows(i*1009%3000, 1)
	}
	f.given.Compression = DefaultCompression
	f.restart()
	f.compact()
	if ratio := f.Stats().CompressionRatio(); ratio < 2 {
		t.Errorf("the ratio is %.2f", ratio)
	}
	f.verify()
}

func TestADictionaryIsDurableBeforeAnyValueNeedsIt(t *testing.T) {
	f := blankManual(t, simkv.Config{}, trainsSoon).withTap()
	f.putRows(0, 150)
	f.must(f.values.Compressor.Train())
	f.putRows(0, 150)
	f.must(f.commits.Log().Store(f.commits.LogEnd() - 1))
	f = f.afterCut(func(id record.ID) bool { return id.Kind.Original() == record.Dictionary })
	found, err := readContents(f.DB)
	if f.must(err); len(found) != 150 || len(f.records(record.Dictionary)) != 1 {
		t.Errorf("%d rows, and dictionaries %v", len(found), f.records(record.Dictionary))
	}
}

func TestADamagedDictionaryIsRepairedFromItsCopy(t *testing.T) {
	f := startManual(t, simkv.Config{}, trainsSoon)
	f.train()
	f.must(f.Close())
	sound, first := f.image(), f.records(record.Dictionary)[0]
	for _, victim := range []record.ID{first, first.Copy()} {
		damaged := maps.Clone(sound)
		damaged[victim] = bytes.Clone(sound[victim])
		damaged[victim][100] ^= 1
		g := f.twin(damaged)
		g.start()
		g.verify()
		if g.Stats().Maintenance.Repaired != 1 || !bytes.Equal(g.image()[victim], sound[victim]) {
			t.Errorf("%v: %d repairs", victim, g.Stats().Maintenance.Repaired)
		}
	}
}

func TestAStoreGoesOnWithoutALostDictionary(t *testing.T) {
	f := startManual(t, simkv.Config{}, trainsSoon)
	f.train()
	f.must(f.Close())
	damaged, first := f.image(), f.records(record.Dictionary)[0]
	delete(damaged, first)
	delete(damaged, first.Copy())
	g := f.twin(damaged)
	g.start()
	_, err := g.Get([]byte(numberedKey(299)))
	g.mustFail(err, ErrCorrupt)
	g.putRows(0, 300)
	g.compact()
	g.verify()
}

func TestRelativesAndBackupsReadCompressedValues(t *testing.T) {
	opts := trainsSoon
	opts.Shared = true
	f := startManual(t, simkv.Config{}, opts)
	f.train()
	f.put("row", []byte("kept in the index, on request"), PutOptions{Placement: Inline})
	ctx, location := context.Background(), filepath.Join(t.TempDir(), "copy")
	f.must(f.Checkpoint(ctx, "then"))
	f.must(f.Backup(ctx, location, nil))
	checkpoint, err := OpenDevice(f.drive, &Options{Name: "then", ReadOnly: true})
	f.must(err)
	defer checkpoint.Close()
	backup, err := Open(location, nil)
	f.must(err)
	defer backup.Close()
	for _, db := range []*DB{checkpoint, backup} {
		f.must(f.holds(db, f.want))
		before := db.Stats().ValueReads
		_, err := db.Get([]byte("row"))
		if f.must(err); db.Stats().ValueReads != before {
			t.Error("the inline value left the index")
		}
	}
}

func TestValuesInTheIndexCostNoReadAndKeepNoPack(t *testing.T) {
	f := blankManual(t, simkv.Config{}, Options{ValueCacheSize: -1})
	f.env.inlineBelow = realWorld.inlineBelow
	f.start()
	for i := range 2000 {
		f.put(numberedKey(i), freshValue(i%17), PutOptions{})
		f.put("row-"+numberedKey(i), freshValue(i%(MaxInlineSize+1)), PutOptions{Placement: Inline, Tag: freshValue(i % 17)})
	}
	f.must(f.Sync())
	f.stopDead(false)
	f.start()
	f.verify()
	f.compact()
	f.verify()
	if s, packs := f.Stats(), len(f.records(record.Log))+len(f.records(record.Cold)); s.ValueReads != 0 || packs != 0 || s.LiveBytes < 250_000 {
		t.Errorf("%d reads of values, %d packs, %d live bytes", s.ValueReads, packs, s.LiveBytes)
	}
	f.put("long", freshValue(MaxInlineSize+1), PutOptions{Placement: Inline})
	f.restart()
	f.verify()
	if f.Stats().ValueReads == 0 {
		t.Error("a value past the limit is in the index")
	}
}

func TestColdPacksHoldASharedPrefixOnce(t *testing.T) {
	const keys, valueSize = 2000, 600
	f := startManual(t, simkv.Config{}, Options{})
	key := func(i int) string { return fmt.Sprintf("%s/%d/%05d", strings.Repeat("tenant", 50), i/500, i) }
	for i := range keys {
		f.put(key(i*1009%keys), freshValue(i%2*valueSize+20), PutOptions{Tag: freshValue(i % 3)})
	}
	f.compact()
	if s := f.Stats(); s.LiveBytes > keys*(valueSize/2+20+16) || s.GarbageBytes != 0 {
		t.Errorf("%d live bytes, and %d of garbage", s.LiveBytes, s.GarbageBytes)
	}
	moved := f.Stats().Maintenance.BytesMoved
	if f.compact(); f.Stats().Maintenance.BytesMoved != moved {
		t.Error("values that are in order were moved again")
	}
	// Collection reads the packs with no index to give it the keys.
	for i := 0; i < keys; i += 3 {
		f.unset(key(i))
	}
	f.compact()
	f.verify()
	for key, want := range f.want {
		got, err := f.AppendValue(make([]byte, 0, 1024), []byte(key))
		if f.must(err); string(got) != want {
			t.Fatalf("the value of %q is wrong", key)
		}
	}
	if s := f.Stats(); s.GarbageBytes != 0 {
		t.Errorf("%d bytes of garbage are left", s.GarbageBytes)
	}
}
