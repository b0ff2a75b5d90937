package rediskv_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestAlone(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	runSuites(t, s, []*redistest.Server{s})
}

func TestCluster(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.Config{})
	runSuites(t, c, c.Masters)
}

func runSuites(t *testing.T, p place, masters []*redistest.Server) {
	t.Run("full", func(t *testing.T) { testFull(t, p, masters) })
	t.Run("conformance", func(t *testing.T) {
		devicetest.Run(t, func(t *testing.T) device.Device {
			if testing.Short() && strings.Contains(t.Name(), "/list") {
				t.Skip("its thousands of fsyncs are too slow for -short")
			}
			return openDevice(t, p.Location())
		})
	})
	t.Run("histories", func(t *testing.T) { testHistories(t, p) })
	t.Run("fencing", func(t *testing.T) { testPausedWriter(t, p.Location("prefix=fencing")) })
	t.Run("mount", func(t *testing.T) { testMount(t, p.Location("prefix=mount")) })
}

// testFull fills maxmemory through a store, and frees it again. The servers must be empty.
func testFull(t *testing.T, p place, masters []*redistest.Server) {
	setLimit := func(limit func(*redistest.Server) int64) {
		for _, s := range masters {
			s.Do("config", "set", "maxmemory", limit(s))
		}
	}
	setLimit(func(s *redistest.Server) int64 { return s.Number("used_memory") + int64(9<<20/len(masters)) })
	defer setLimit(func(*redistest.Server) int64 { return 0 })
	key := func(i int) []byte { return fmt.Appendf(nil, "key%06d", i) }
	value := func(i int) []byte { return bytes.Repeat(key(i), 100) }

	db := openStore(t, p.Location("prefix=full"), kvrangedb.Options{})
	stored := 0
	for ; ; stored++ {
		if err := db.Put(key(stored), value(stored)); err != nil {
			wantErr(t, err, kvrangedb.ErrNoSpace)
			break
		}
	}
	if stored < 2000 {
		t.Fatalf("only %d values fit", stored)
	}
	must(t, db.Close())
	db = openStore(t, p.Location("prefix=full"), kvrangedb.Options{})
	for i := 0; i < stored; i += 7 {
		if got, err := db.Get(key(stored - 1 - i)); err != nil || !bytes.Equal(got, value(stored-1-i)) {
			t.Fatalf("value %d of %d: %v", stored-1-i, stored, err)
		}
	}

	// Another client takes the reserve as well, until a server itself refuses.
	other := openDevice(t, p.Location("prefix=other"))
	taken := 0
	for ; ; taken++ {
		if err := other.Store(key(taken), make([]byte, 30_000)); err != nil {
			wantErr(t, err, device.ErrNoSpace, "maxmemory")
			break
		}
	}
	if present, err := other.Exist(key(taken)); present || err != nil {
		t.Fatalf("a refused store left its key: %v, %v", present, err)
	}
	if usage, err := other.Usage(); err != nil || usage.Capacity == 0 || usage.Used < usage.Capacity/10*9 {
		t.Fatalf("a full device has the usage %+v: %v", usage, err)
	}
	wantErr(t, db.Put(key(stored), make([]byte, 1<<20)), kvrangedb.ErrNoSpace)
	_, err := db.Get(key(0))
	must(t, errors.Join(err, other.Flush()))
	for i := range taken {
		must(t, other.Delete(key(i)))
	}

	must(t, db.DeleteRange(key(0), nil))
	must(t, db.Compact(context.Background()))
	var records int
	for _, s := range masters {
		var n int
		_, _ = fmt.Sscanf(s.Info("db0"), "keys=%d", &n) // an empty server has no such field
		records += n
	}
	if records > 30 {
		t.Errorf("an emptied store leaves %d records", records)
	}
	for i := range stored / 2 {
		must(t, db.Put(key(i), value(i)))
	}
	must(t, errors.Join(db.DeleteRange(key(0), nil), db.Compact(context.Background()), db.Close()))
}
