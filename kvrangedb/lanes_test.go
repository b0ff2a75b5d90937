package kvrangedb

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/testing/faultfs"
	"github.com/kvrangedb/kvr/kvrangedb/internal/scheduler"
)

const laneKeys = 600

// pausedJob is a job, what makes it due, and a command in the middle of it.
type pausedJob struct {
	prepare func(*fixture)
	run     func(*fixture) error
	at      match
}

func runJobs(f *fixture) error { return failure(f.scheduler.RunJobs(scheduler.Compacted)) }

func mostlyDeleted(f *fixture) {
	for i := range laneKeys {
		if i%3 != 0 {
			f.unset(numberedKey(i))
		}
	}
	f.fold()
}

func someOverwritten(f *fixture) {
	f.setAll(laneKeys/8, 40, Cold)
	f.toIndex()
}

var pausedJobs = map[string]pausedJob{
	"compaction": {someOverwritten, runJobs, ofKind(simkv.OpStore, record.Object.Copy())},
	"manifest":   {someOverwritten, runJobs, ofKind(simkv.OpCreate, record.Manifest)},
	"expansion": {func(f *fixture) {
		f.unsetRange(numberedKey(10), numberedKey(320))
		f.toIndex()
	}, runJobs, ofKind(simkv.OpStore, record.Object)},
	"write-back": {func(f *fixture) {
		f.setAll(20, 40, Hot)
		f.setAll(20, 40, Hot)
		f.fold()
	}, runJobs, ofKind(simkv.OpStore, record.Home)},
	"collection":        {mostlyDeleted, runJobs, ofKind(simkv.OpStore, record.Cold)},
	"install of moves":  {mostlyDeleted, (*fixture).collectBesideFlushes, ofKind(simkv.OpStore, record.Object)},
	"emptying of trash": {mostlyDeleted, runJobs, ofKind(simkv.OpDelete, record.Log)},
}

func (f *fixture) collectBesideFlushes() error {
	return f.catalog.Job(func() error { return failure(f.collector.Step(scheduler.Compacted.Collect)) })
}

// flushAmid stops a job in its middle, and then overwrites, deletes and flushes keys that the job is working on.
func flushAmid(t *testing.T, job pausedJob) (f *fixture, finish func() error) {
	f = startManual(t, simkv.Config{Volatile: true}, Options{MemtableSize: 64 << 10, Compression: NoCompression})
	f.setAll(laneKeys, 100, Cold)
	f.fold()
	job.prepare(f)
	finish = f.pauseIn(job.at, func() error { return job.run(f) })
	for round := range 2 {
		for i := round; i < laneKeys; i += 5 {
			f.set(numberedKey(i), 60, Cold)
		}
		f.unset(numberedKey(3 + 6*round))
		f.unsetRange(numberedKey(300+round), numberedKey(330))
		f.commits.Rotate()
		f.must(failure(f.scheduler.Flush())) // which would never return, if it waited for the job
	}
	return f, finish
}

func TestAFlushWaitsForNoJobAndIsNotOvertaken(t *testing.T) {
	for name, job := range pausedJobs {
		t.Run(name, func(t *testing.T) {
			f, finish := flushAmid(t, job)
			f.must(finish())
			f.verify()
			f.restart()
			f.verify()
		})
	}
}

func TestACrashInTheMiddleOfAJobLeaksNothing(t *testing.T) {
	for name, job := range pausedJobs {
		if name == "manifest" {
			continue // the next would wait for it
		}
		t.Run(name, func(t *testing.T) {
			f, finish := flushAmid(t, job)
			f.must(f.catalog.Flushing(f.catalog.WriteManifest))
			next := f.drive.CutPower(func() bool { return true })
			_, _ = finish(), f.Close() // every command fails
			f.drive = next
			f.start()
			f.must(errors.Join(f.sweep(), f.Compact(context.Background())))
			f.verify()
			if leaked, err := leaks(f.DB); err != nil || len(leaked) > 0 {
				t.Errorf("it leaked %v (%v)", leaked, err)
			}
		})
	}
}

func TestAWriterLeavesFlushingToTheWorker(t *testing.T) {
	f := startFixture(t, simkv.Config{}, Options{MemtableSize: 4 << 10})
	var byTheWriter atomic.Int64
	resume := make(chan struct{})
	f.on(ofKind(simkv.OpStore, record.Object), func() simkv.Fault {
		if faultfs.CalledFrom("commit.(*Committer).Commit") {
			byTheWriter.Add(1)
		}
		<-resume
		return simkv.Fault{}
	})
	done := make(chan error)
	go func() {
		var err error
		for i := 0; i < 600 && err == nil; i++ {
			err = f.trySet(numberedKey(i), 40, Cold)
		}
		done <- err
	}()
	stacks := make([]byte, 4<<20)
	waited := soon(func() bool { return bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte("(*attempt).await")) })
	close(resume)
	f.must(<-done)
	if !waited || byTheWriter.Load() > 0 {
		t.Errorf("the writer waited for the worker: %v; it stored %d objects itself", waited, byTheWriter.Load())
	}
	f.verify()
}

func TestPacksInADirectoryAreMovedAndNotTrimmed(t *testing.T) {
	db, err := Open(t.TempDir(), &Options{Compression: NoCompression})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	for i := range 2000 {
		err = errors.Join(err, db.Put([]byte(numberedKey(i)), freshValue(100)))
	}
	for i := 0; i < 2000; i += 8 {
		err = errors.Join(err, db.Delete([]byte(numberedKey(i))))
	}
	db.commits.Rotate()
	for more := true; more && err == nil; {
		more, err = db.scheduler.Round(scheduler.Compacted)
	}
	if did := db.Stats().Maintenance; err != nil || did.PacksTrimmed > 0 || did.BytesMoved == 0 {
		t.Errorf("it did %+v (%v)", did, err)
	}
}
