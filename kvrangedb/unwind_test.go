package kvrangedb

import (
	"context"
	"log/slog"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/unwind"
)

func TestACallersFunctionThatNeverReturnsLeavesNothingHeld(t *testing.T) {
	type call func(f *fixture, destination string, leave func())
	progress := func(leave func()) Progress { return func(_, _ int64) { leave() } }
	for name, call := range map[string]call{
		"Backup":  func(f *fixture, to string, leave func()) { _ = f.Backup(f.t.Context(), to, progress(leave)) },
		"Salvage": func(f *fixture, to string, leave func()) { _, _ = f.Salvage(f.t.Context(), to, progress(leave)) },
		"Check":   func(f *fixture, _ string, leave func()) { _, _ = f.Check(f.t.Context(), progress(leave)) },
		"Update": func(f *fixture, _ string, leave func()) {
			_ = f.Update(func(tx *Tx) error {
				f.must(tx.Put([]byte("never"), nil))
				leave()
				return nil
			})
		},
		"All": func(f *fixture, _ string, leave func()) {
			it, err := f.NewIter(nil)
			f.must(err)
			defer it.Close()
			for range it.All() {
				leave()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			unwind.Each(t, func(t *testing.T, leave func()) {
				f, destination := startManual(t, simkv.Config{}, Options{}), t.TempDir()
				f.setAll(10, 100, Auto)
				unwind.Must(t, func() { call(f, destination, leave) })
				f.setAll(10, 100, Auto)
				f.compact()
				if readers := len(f.states.OldReaders()); readers > 0 {
					t.Errorf("%d states are still pinned", readers)
				}
				f.verify()
				f.must(f.Backup(t.Context(), destination, nil)) // which needs its lock
			})
		})
	}
}

func TestADeviceThatNeverReturnsIsNotLeftClaimed(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		f := blankManual(t, simkv.Config{}, Options{})
		for _, at := range []match{ofKind(simkv.OpRetrieve, record.Super), ofKind(simkv.OpCreate, record.Manifest)} {
			f.on(at, func() simkv.Fault {
				leave()
				return simkv.Fault{}
			})
			unwind.Must(t, func() { _ = f.tryStart() })
		}
		f.drive.SetHook(nil)
		f.start()
	})
}

func TestAFlushThatNeverReturnsHoldsUpNoLaterSync(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		f := startManual(t, simkv.Config{}, Options{})
		f.set("key", 10, Auto)
		f.drive.SetHook(func(c simkv.Command) simkv.Fault {
			if c.Op == simkv.OpFlush {
				leave()
			}
			return simkv.Fault{}
		})
		unwind.Must(t, func() { _ = f.Sync() })
		f.drive.SetHook(nil)
		f.must(f.Sync())
		f.stopDead(false)
		f.start()
		f.verify()
	})
}

type leavingHandler struct {
	slog.Handler
	leave func()
}

func (leavingHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h leavingHandler) Handle(context.Context, slog.Record) error {
	h.leave()
	return nil
}

func TestALogHandlerThatNeverReturnsCostsOnlyItsMessage(t *testing.T) {
	unwind.Each(t, func(t *testing.T, leave func()) {
		messages := 0
		logger := slog.New(leavingHandler{slog.DiscardHandler, func() {
			messages++
			leave()
		}})
		f := startManual(t, simkv.Config{}, Options{Logger: logger})
		f.set("key", 10, Auto)
		f.must(f.Sync())
		f.stopDead(false)
		if unwind.Left(f.start) || messages == 0 {
			t.Fatalf("recovery was cut short, or logged nothing: %d messages", messages)
		}
		f.verify()
	})
}
