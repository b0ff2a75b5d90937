package commitlog

import (
	"errors"
	"sync"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/clock"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/ledger"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// FuzzReplay logs any entries, under good checksums, and then changes bits of one record, or drops it.
func FuzzReplay(f *testing.F) {
	const endsCommit, syncs = 1, 2
	var script []byte
	for _, e := range []struct {
		op              pack.Op
		then            uint8
		key, value, tag []byte
	}{
		{pack.Put, 0, []byte("packed"), []byte("value"), []byte("tag")},
		{pack.PutHome, endsCommit | syncs, []byte("direct"), HomeValue(nil, 7, &pack.Entry{Raw: make([]byte, 4000)}), nil},
		{pack.PutInline, endsCommit, []byte("inline"), []byte("tiny"), nil},
		{pack.PutAway, endsCommit, []byte("long"), make([]byte, 250), nil},
		{pack.DeleteRange, endsCommit | syncs, nil, []byte("end"), nil},
		{pack.Delete, 0, []byte("unfinished"), nil, nil},
	} {
		script = pack.AppendEntry(script, e.op, e.then, e.key, e.value, e.tag)
	}
	f.Add(script, uint8(0), []byte{0})
	f.Add(script, uint8(2), []byte{})
	f.Add(script, uint8(1), append(make([]byte, 30), 1))
	f.Add(pack.AppendEntry(nil, pack.PutHome, endsCommit, nil, []byte{0xFF}, nil), uint8(9), []byte{0})

	layout, first := pack.Layout{PackSize: 64, Span: 100}, record.ID{Kind: record.Log, Epoch: 1}
	f.Fuzz(func(t *testing.T, script []byte, which uint8, flips []byte) {
		dev, err := simkv.NewMemory(simkv.Config{})
		if err != nil {
			t.Fatal(err)
		}
		log := New(Config{Clock: clock.System{}, Device: dev, Layout: layout, First: first, CommitLock: new(sync.Mutex)})
		var keys []string
		for e := new(pack.Entry); e.Parse(script); script = script[len(e.Raw):] {
			whole := new(pack.Entry)
			whole.Parse(pack.AppendEntry(nil, e.Op(), 0, e.Key, e.Value, e.Tag))
			log.Append(whole, e.Op(), e.Hint()&endsCommit != 0)
			if keys = append(keys, string(e.Key)); e.Hint()&syncs != 0 {
				err = errors.Join(err, log.Sync(log.End()))
			}
		}
		if err = errors.Join(err, log.Sync(log.End())); err == nil && uint64(which) < log.End() {
			err = dev.Damage(first.Plus(uint64(which)).Key(), func(value []byte) []byte {
				if len(flips) == 0 {
					return nil
				}
				for i := range min(len(value), len(flips)) {
					value[i] ^= flips[i]
				}
				return value
			})
		}
		if err != nil {
			t.Fatal(err)
		}

		tail, err := Read(dev, layout, first, ToEnd)
		if err != nil && !errors.Is(err, device.ErrCorrupt) {
			t.Fatal(err)
		}
		for i, op := range tail.Ops {
			if string(op.Key) != keys[i] || i == len(tail.Ops)-1 && !op.Last {
				t.Fatalf("operation %d is %+v, and no part of a prefix of whole commits", i, op)
			}
		}
		var covered uint32
		for _, s := range tail.Stretches(ledger.Cutter{Size: 100, PackSize: layout.PackSize}) {
			covered += s.Count
		}
		if covered != tail.Extent().Count {
			t.Fatalf("the stretches have %d records, of %+v", covered, tail.Extent())
		}
	})
}
