package ledger

import (
	"errors"
	"math"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

func FuzzPages(f *testing.F) {
	page := func(kind record.Kind, count uint32, numbers ...uint64) []byte {
		var stretches []Stretch
		for _, n := range numbers {
			stretches = append(stretches, Stretch{record.Extent{First: record.ID{Kind: kind, Epoch: 1, Number: n}, Count: count}, 9000, 700})
		}
		return wire.AppendList(nil, stretches, Stretch.append)
	}
	f.Add(page(record.Log, 3, 0, 3, 50), page(record.Cold, 1, 7))
	f.Add(page(record.Log, 3, 0, 2), page(record.Home, 1, 7))
	f.Add(page(record.Log, 3, math.MaxUint64, 2), page(record.Cold, 1, 7))
	f.Add(page(record.Log, math.MaxUint32, 0), page(record.Cold, 1, 7))
	f.Add(page(record.Cold, 1, 9), []byte{0})
	f.Fuzz(func(t *testing.T, first, second []byte) {
		l := new(Ledger)
		for _, data := range [][]byte{first, second} {
			if err := l.addPage(record.Ref{Epoch: 1}, data); errors.Is(err, device.ErrCorrupt) {
				return
			} else if err != nil {
				t.Fatal(err)
			}
		}
		for s := range l.All() {
			// Collection sets memory aside for every record of a stretch.
			if found, ok := l.Find(s.First.Plus(uint64(s.Count - 1))); !ok || found != s || s.Count > 1<<22 {
				t.Fatalf("for %+v, Find gives %+v", s, found)
			}
		}
	})
}
