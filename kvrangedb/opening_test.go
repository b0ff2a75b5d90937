package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/wire"
	"github.com/kvrangedb/kvr/internal/testing/testclock"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// filesUnder returns the contents of every file, by path.
func filesUnder(t *testing.T, dir string) contents {
	t.Helper()
	files := contents{}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !entry.IsDir() {
			data, err = os.ReadFile(path)
		}
		files[path] = string(data)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

// mustRefuse opens location, which is under dir, and wants an error and no change.
func mustRefuse(t *testing.T, dir, location string, opts Options, want error) {
	t.Helper()
	before := filesUnder(t, dir)
	if db, err := Open(location, &opts); !errors.Is(err, want) {
		t.Errorf("opening %s gives %v, want %v", location, err, want)
		if err == nil {
			_ = db.Close()
		}
	}
	if after := filesUnder(t, dir); !maps.Equal(before, after) {
		t.Errorf("opening %s changed it: %s", location, difference(after, before))
	}
}

func TestLocationThatHoldsNoStore(t *testing.T) {
	dir := t.TempDir()
	for _, opts := range []Options{{MustExist: true}, {ReadOnly: true}, {Salvage: true}} {
		for _, location := range []string{dir, filepath.Join(dir, "missing"), "mem:"} {
			mustRefuse(t, dir, location, opts, ErrNoStore)
		}
	}
	file := filepath.Join(dir, "notes.txt")
	if err := os.WriteFile(file, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	mustRefuse(t, dir, dir, Options{}, ErrIncompatible)
	mustRefuse(t, dir, file, Options{}, ErrIncompatible)
}

func TestOtherFormatsAreRefusedUntouched(t *testing.T) {
	id := record.ID{Kind: record.Super}
	for name, body := range map[string][]byte{
		"newer":           wire.Append([]byte("KVRangeDB"), manifest.Version+1, 0, 77),
		"unknown feature": wire.Append([]byte("KVRangeDB"), manifest.Version, 1<<20, 1, 4096, 4096, 0),
		"another program": []byte("something else"),
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			dev, err := device.Open(dir, device.OpenOrCreate)
			if err != nil {
				t.Fatal(err)
			}
			if err := errors.Join(dev.Store(id.Key(), id.Wrap(nil, body)), dev.Close()); err != nil {
				t.Fatal(err)
			}
			for _, opts := range []Options{{}, {ReadOnly: true}, {Salvage: true}} {
				mustRefuse(t, dir, dir, opts, ErrIncompatible)
			}
		})
	}
}

func TestSecondOpenerIsRefused(t *testing.T) {
	dir := t.TempDir()
	for _, first := range []Options{{}, {ReadOnly: true}} {
		opts, _ := first.resolve()
		db, err := (&opening{opts: opts, env: manualWorld(testclock.New(), 1)}).openAt(dir)
		if err != nil {
			t.Fatal(err)
		}
		// The device would otherwise write out its buffer while the files are being compared.
		if err := db.dev.Flush(); err != nil {
			t.Fatal(err)
		}
		mustRefuse(t, dir, dir, Options{}, ErrLocked)
		if !first.ReadOnly {
			mustRefuse(t, dir, dir, Options{ReadOnly: true}, ErrLocked)
		} else if second, err := Open(dir, &first); err != nil || second.Close() != nil {
			t.Errorf("a second reader: %v", err)
		}
		if err := db.Close(); err != nil {
			t.Fatal(err)
		}
	}

	f := startFixture(t, simkv.Config{}, Options{})
	f.set("key", 1, Auto)
	f.mustFail(failure(OpenDevice(f.drive, nil)), ErrLocked)
	f.mustFail(failure(OpenDevice(f.drive, &Options{ReadOnly: true})), ErrLocked)
	f.given.MustExist = true
	f.restart()
	f.verify()
}

func TestReadOnlyOpeningChangesNothing(t *testing.T) {
	for _, crashed := range []bool{false, true} {
		f := startWithHomes(t)
		f.unset(numberedKey(1))
		f.set(numberedKey(2), 40, Hot)
		f.set("new", 40, Hot)
		if f.must(f.Sync()); crashed {
			f.set("lost", 40, Hot)
			delete(f.want, "lost")
		} else {
			f.must(f.Close())
		}
		f = f.twin(f.tap.losing(recordsOf(record.Log)))
		f.given.ReadOnly, f.env = true, realWorld
		did := f.cost(func() {
			f.start()
			f.verify()
			var b Batch
			b.Delete([]byte("new"))
			for _, err := range []error{
				f.Put([]byte("key"), nil), f.Delete([]byte("new")), f.DeleteRange(nil, nil), f.Apply(&b),
				f.Update(func(*Tx) error { return nil }), f.compactNow(),
			} {
				f.mustFail(err, ErrReadOnly)
			}
			f.must(errors.Join(f.Sync(), f.Backup(context.Background(), "mem:", nil), f.Close()))
		})
		if did.Writes+did.Deletes+did.Flushes > 0 {
			t.Errorf("after a crash: %v; it did %+v", crashed, did)
		}
	}
}

func TestLoggerHearsOfRecoveriesAndFailuresOnly(t *testing.T) {
	var heard bytes.Buffer
	f := startFixture(t, simkv.Config{}, Options{Logger: slog.New(slog.NewTextHandler(&heard, nil))})
	f.setAll(100, 3000, Auto)
	f.compact()
	f.restart()
	f.must(f.Close())
	if heard.Len() > 0 {
		t.Errorf("a healthy store logged %s", &heard)
	}

	f.start()
	f.failOn(ofKind(simkv.OpStore, record.Object), simkv.Fault{Err: errInjected})
	f.unset(numberedKey(0))
	f.must(f.Sync())
	f.await("a flush fails", func() bool { return f.Stats().Maintenance.Failures > 0 })
	f.stopDead(true)
	f.start()
	f.must(f.Close())
	for _, want := range []string{`level=ERROR msg="maintenance failed`, errInjected.Error(), `level=INFO msg="recovered`} {
		if !strings.Contains(heard.String(), want) {
			t.Errorf("the log lacks %q:\n%s", want, &heard)
		}
	}
}
