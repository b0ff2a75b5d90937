package lsmindex

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

// fill commits until the device is full, and returns how many keys the index then has.
func (f *fixture) fill() int {
	const batchKeys = 50
	for next := 0; ; next += batchKeys {
		b, added := new(Batch), model{}
		for i := range batchKeys {
			key := fmt.Sprintf("%40d", (next+i)*7919%1_000_000)
			b.Put([]byte(key), []byte("payload"))
			added[key] = "payload"
		}
		if err := f.index.Commit(b); err != nil {
			f.wantErr(err, device.ErrNoSpace)
			return len(f.model)
		}
		maps.Copy(f.model, added)
	}
}

// deleteScattered spreads each batch over all partitions, so that the tombstones take room long before they free any.
func (f *fixture) deleteScattered() {
	keys := slices.Sorted(maps.Keys(f.model))
	f.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	for some := range slices.Chunk(keys, 100) {
		var b Batch
		for _, key := range some {
			b.Delete([]byte(key))
			delete(f.model, key)
		}
		f.must(f.index.Commit(&b))
	}
}

func TestAFullDeviceStillDeletes(t *testing.T) {
	sequential(t)
	const capacity = 512 << 10
	for _, unreliable := range []bool{false, true} {
		t.Run(fmt.Sprint("unreliable usage ", unreliable), func(t *testing.T) {
			f := newFixture(t, 5, simkv.Config{Capacity: capacity, Limits: &device.Limits{UsageUnreliable: unreliable}})
			first := f.fill()
			f.verifyNoLeak()
			f.reopen()
			f.verify()
			if !unreliable {
				// Another user of the device takes most of the reserve.
				f.must(f.dev.Store([]byte("somebody else's!"), make([]byte, capacity*3/8)))
			}
			f.deleteScattered()
			f.verify()
			f.must(f.dev.Delete([]byte("somebody else's!")))
			if second := f.fill(); first < 1000 || second < first*9/10 {
				t.Errorf("%d keys fitted at first, and %d after all were deleted", first, second)
			}
		})
	}
}
