package frozen

import (
	"errors"
	"maps"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	stored "github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// image is the records of a store's device.
type image map[stored.ID][]byte

func readImage(t *testing.T, location string) image {
	dev, err := device.Open(location, device.OpenReadOnly)
	must(t, err)
	defer dev.Close()
	records := image{}
	for kind := stored.Super; kind <= stored.Object.Copy(); kind++ {
		must(t, dev.List(stored.Prefix(kind, 0), func(key []byte) (err error) {
			id, _ := stored.ParseKey(key)
			records[id], err = id.On(dev).Retrieve(key, nil)
			return err
		}))
	}
	return records
}

// open puts the records on a device in memory, and opens them for writing.
func (records image) open(t *testing.T) (*kvrangedb.DB, error) {
	dev, err := simkv.NewMemory(simkv.Config{})
	must(t, err)
	for id, value := range records {
		must(t, dev.Store(id.Key(), value))
	}
	return kvrangedb.OpenDevice(dev, &kvrangedb.Options{MemtableSize: 64 << 10, MustExist: true})
}

func holdsValues(kind stored.Kind) bool {
	return kind == stored.Log || kind == stored.Cold || kind == stored.Home
}

// Packs and homes are the same in both formats, so this tries all else: none of it may cost a key.
func TestAnUpgradedAndCompactedStoreSurvivesTheLossOfAnyRecord(t *testing.T) {
	for _, name := range []string{"clean", "unclean"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, want := unpack(t, "testdata/v1/"+name+".tar.gz")
			location := want.in(f.restore(t))
			withStore(t, location, "", false, func(db *kvrangedb.DB) { must(t, db.Compact(t.Context())) })
			records, tried := readImage(t, location), 0
			for id, value := range records {
				if holdsValues(id.Kind) {
					continue
				}
				tried++
				removed, zeroed := maps.Clone(records), maps.Clone(records)
				delete(removed, id)
				zeroed[id] = make([]byte, len(value))
				for _, damaged := range []image{removed, zeroed} {
					if err := damaged.holdsAll(t, want.Stores[0]); err != nil || t.Failed() {
						t.Fatalf("without %v: %v", id, err)
					}
				}
			}
			if t.Logf("%d records tried", tried); tried < 10 {
				t.Error("that is too few")
			}
		})
	}
}

func (records image) holdsAll(t *testing.T, want expectedStore) error {
	db, err := records.open(t)
	if err != nil {
		return err
	}
	verifyRecords(t, db, want)
	report, err := db.Check(t.Context(), nil)
	if err == nil && len(report.Damage) > 0 {
		err = report.Damage[0].Err
	}
	return errors.Join(err, db.Close())
}
