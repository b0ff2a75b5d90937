package rediskv_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/internal/testing/redistest"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// writerVariable makes the test program a writer of the store at that location.
const writerVariable = "REDISKV_TEST_WRITER"

// runWriter prints how many batches it has synced, after each. When one fails it tries to do more harm, and prints why.
func runWriter(location string) {
	db, err := kvrangedb.Open(location, &kvrangedb.Options{MemtableSize: 32 << 10, Lease: time.Second})
	for n := int64(0); err == nil; n++ {
		if err = errors.Join(db.Apply(loadBatch(n)), db.Sync()); err == nil {
			fmt.Println(n + 1)
		}
	}
	if db != nil {
		_, _, _ = db.DeleteRange([]byte{0}, nil), db.Compact(context.Background()), db.Close()
	}
	if errors.Is(err, kvrangedb.ErrFenced) {
		fmt.Println("fenced")
	} else {
		fmt.Println(err)
	}
}

func testPausedWriter(t *testing.T, location string) {
	// The child's short lease can run out on a busy machine, so it cannot show this.
	live := openStore(t, location, kvrangedb.Options{Lease: time.Hour})
	_, err := kvrangedb.Open(location, nil)
	wantErr(t, err, kvrangedb.ErrLocked)
	must(t, live.Close())

	self, err := os.Executable()
	must(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 2*redistest.Patience)
	child := exec.CommandContext(ctx, self)
	child.Env, child.Stderr = append(os.Environ(), writerVariable+"="+location), os.Stderr
	child.SysProcAttr = redistest.DieWithParent()
	output, err := child.StdoutPipe()
	must(t, errors.Join(err, child.Start()))
	defer func() {
		cancel()
		_ = child.Wait() // it may have been killed
	}()
	lines := bufio.NewScanner(output)
	var synced int64
	follow := func(until int64) (last string) {
		for synced < until && lines.Scan() {
			n, err := strconv.ParseInt(lines.Text(), 10, 64)
			if err != nil {
				return lines.Text()
			}
			synced = n
		}
		return ""
	}
	if last := follow(int64(scaled(100, groups))); last != "" {
		t.Fatal(last)
	}

	must(t, child.Process.Signal(syscall.SIGSTOP))
	var db *kvrangedb.DB
	redistest.Eventually(t, "the lease to run out", func() bool {
		db, err = kvrangedb.Open(location, nil)
		return !errors.Is(err, kvrangedb.ErrLocked)
	})
	must(t, err)
	defer db.Close()
	var inherited int64
	for group := range int64(groups) {
		batch, err := readGroup(db, group)
		must(t, err)
		inherited = max(inherited, batch+1)
	}
	wantBatches(t, db, inherited)
	const later = 1000 * groups
	for n := range int64(groups / 2) {
		must(t, db.Apply(loadBatch(later+n)))
	}
	must(t, db.Compact(ctx))

	must(t, child.Process.Signal(syscall.SIGCONT))
	if last := follow(later); last != "fenced" || synced > inherited {
		t.Fatalf("the old writer ended with %q after syncing %d batches, of which its successor has %d", last, synced, inherited)
	}
	must(t, db.Close())
	db = openStore(t, location, kvrangedb.Options{})
	wantBatches(t, db, inherited)
	for group := range int64(groups) {
		got, err := readGroup(db, group)
		if err != nil || group < groups/2 && got != later+group || group >= groups/2 && got >= inherited {
			t.Fatalf("group %d shows batch %d, after a takeover at %d: %v", group, got, inherited, err)
		}
	}
}
