package segstore

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
)

func remote() tuning {
	t := tiny()
	t.fs = host{remote: true}
	return t
}

func wantLocked(t *testing.T, dir string, opts Options, tune tuning) {
	t.Helper()
	_, err := open(dir, opts, tune)
	wantError(t, err, device.ErrLocked)
}

func TestLockReachesOtherMachines(t *testing.T) {
	dir := t.TempDir()
	for _, change := range []string{"true", "true", "rm simkv.mark", "ln simkv.mark " + t.TempDir()} {
		run(t, dir, change)
		writer := openWith(t, dir, Options{}, remote())
		wantLocked(t, dir, Options{}, remote())
		wantLocked(t, dir, readOnly, remote())
		contents{}.fill(t, writer, 0, 50, 200)
		must(t, writer.Close())

		reader := openWith(t, dir, readOnly, remote())
		must(t, openWith(t, dir, readOnly, remote()).Close())
		wantLocked(t, dir, Options{}, remote())
		must(t, reader.Close())
	}
}

func TestWriterThatCameAndWentBeforeTheReceiptWasMade(t *testing.T) {
	dir := t.TempDir()
	tune := remote()
	var want contents
	tune.newSeed = func() uint64 { // the directory has been found empty
		other := openWith(t, dir, Options{}, remote())
		want = contents{}.fill(t, other, 0, 5, 10)
		must(t, other.Close())
		return 1
	}
	wantLocked(t, dir, Options{}, tune)
	want.check(t, openTiny(t, dir))
}

// The first release has flock on the directory, and nothing else.
func TestLockOfTheFirstRelease(t *testing.T) {
	dir := t.TempDir()
	first, err := os.Open(dir)
	must(t, err)
	defer first.Close()
	flock := func(how int) error { return unix.Flock(int(first.Fd()), how|unix.LOCK_NB) }

	s := openTiny(t, dir)
	wantError(t, flock(unix.LOCK_SH), unix.EWOULDBLOCK)
	must(t, s.Close())
	s = openWith(t, dir, readOnly, tiny())
	wantError(t, flock(unix.LOCK_EX), unix.EWOULDBLOCK)
	must(t, flock(unix.LOCK_SH))
	must(t, s.Close())
	wantLocked(t, dir, Options{}, tiny())
	must(t, flock(unix.LOCK_EX))
	wantLocked(t, dir, readOnly, tiny())
}

func TestReaderMakesNoReceipt(t *testing.T) {
	s, want := churned(t)
	must(t, s.Close())
	must(t, os.Remove(filepath.Join(s.dir.name, receiptName)))
	files := imageOf(t, s.dir.name)
	want.check(t, openWith(t, s.dir.name, readOnly, tiny()))
	files.wantUnchanged(t, s.dir.name)
}
