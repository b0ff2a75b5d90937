package kvrangedb

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvrangedb/kvr/internal/testing/testgen"
)

const (
	victimDirVariable = "KVR_TEST_VICTIM_DIR"
	commitCountKey    = "\xff\xff\xff\xff\xff\xff\xff\xff commits"
)

var victimOptions = Options{MemtableSize: 8 << 10}

// nthCommit depends on n alone, and records n in the store.
func nthCommit(n int) (writes []modelWrite) {
	g := testgen.New(uint64(n), 300, 4096)
	for range 1 + g.IntN(4) {
		switch w, kind := (modelWrite{key: g.Key()}), g.IntN(40); {
		case kind == 0:
			writes = append(writes, modelWrite{key: w.key, value: append(bytes.Clone(w.key), 0xFF), ranged: true})
		case kind < 10:
			writes = append(writes, w)
		default:
			writes = append(writes, modelWrite{key: w.key, value: strconv.AppendInt(g.Value(), int64(n), 10), put: true})
		}
	}
	return append(writes, modelWrite{key: []byte(commitCountKey), value: []byte(strconv.Itoa(n)), put: true})
}

func commitsIn(db *DB) (int, error) {
	value, err := db.Get([]byte(commitCountKey))
	if errors.Is(err, ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(value))
}

// writeUntilKilled prints how many commits are durable, as that grows. It ends by itself if nobody kills it.
func writeUntilKilled(dir string) error {
	fmt.Println(0)
	db, err := Open(dir, &victimOptions)
	if err != nil {
		return err
	}
	n, err := commitsIn(db)
	for limit := time.Now().Add(time.Minute); err == nil && time.Now().Before(limit); {
		var b Batch
		n++
		for _, w := range nthCommit(n) {
			switch {
			case w.put:
				b.Put(w.key, w.value)
			case w.ranged:
				b.DeleteRange(w.key, w.value)
			default:
				b.Delete(w.key)
			}
		}
		if err = db.Apply(&b); err == nil && n%50 == 0 {
			if err = db.Sync(); err == nil {
				_, err = fmt.Println(n)
			}
		}
	}
	return err
}

// killVictim starts a writer, kills it soon after it has printed so many lines, and returns the last.
func killVictim(t *testing.T, dir string, lines int) (synced int) {
	t.Helper()
	cmd := exec.Command(os.Args[0], "-test.run=^TestKilledProcessKeepsTheContract$")
	var stderr bytes.Buffer
	cmd.Env, cmd.Stderr = append(os.Environ(), victimDirVariable+"="+dir), &stderr
	stdout, err := cmd.StdoutPipe()
	if err = errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	for in := bufio.NewScanner(stdout); in.Scan(); {
		if synced, err = strconv.Atoi(in.Text()); err != nil {
			t.Errorf("the writer printed %q", in.Text())
		}
		if lines--; lines == 0 {
			time.Sleep(rand.N(8 * time.Millisecond))
			_ = cmd.Process.Kill() // Wait tells whether it was this that ended it
		}
	}
	// The writer recovers from crashes with no Logger, so this also shows that the store is silent.
	if err := cmd.Wait(); cmd.ProcessState.Exited() || stderr.Len() > 0 {
		t.Fatalf("the writer ended with %v, and said %q", err, &stderr)
	}
	return synced
}

func TestKilledProcessKeepsTheContract(t *testing.T) {
	if dir := os.Getenv(victimDirVariable); dir != "" {
		t.Fatal(writeUntilKilled(dir))
	}
	t.Parallel()
	dir := t.TempDir()
	f := &fixture{t: t, want: contents{}, known: map[string]bool{}}
	commits := 0
	for round := range scaled(30, 3) {
		// After one line the writer is still opening the store.
		synced := killVictim(t, dir, 1+(round+1)%5*2)
		opts := victimOptions
		opts.ReadOnly = round%4 != 3 // mostly the next writer does the recovery
		var err error
		f.DB, err = Open(dir, &opts)
		f.must(err)
		n, err := commitsIn(f.DB)
		if f.must(err); n < max(synced, commits) {
			t.Fatalf("round %d: %d commits are left, of %d that were durable", round, n, max(synced, commits))
		}
		for ; commits < n; commits++ {
			f.want.apply(nthCommit(commits + 1))
		}
		for lost := n + 1; lost < n+50; lost++ {
			f.known[string(nthCommit(lost)[0].key)] = true
		}
		for key := range maps.Keys(f.want) {
			f.known[key] = true
		}
		f.verify()
		f.must(f.Close())
	}
}

// A copy of an open store's files is what a kill would leave. Time is a bubble's, so the machine's speed does not matter.
func TestAKillLosesAtMostTwentyMilliseconds(t *testing.T) {
	for _, members := range [][]string{{"one"}, {"left", "right"}} {
		synctest.Test(t, func(t *testing.T) {
			locationIn := func(dir string) string {
				if len(members) == 1 {
					return filepath.Join(dir, members[0])
				}
				return "array:" + filepath.Join(dir, members[0]) + "," + filepath.Join(dir, members[1])
			}
			dir, remains := t.TempDir(), t.TempDir()
			db, err := Open(locationIn(dir), nil)
			f := &fixture{t: t, DB: db}
			f.must(err)
			defer db.Close()
			want := map[string][]byte{"packed": []byte("small"), "direct": make([]byte, 10_000)}
			for key, value := range want {
				f.must(db.Put([]byte(key), value))
			}
			time.Sleep(20 * time.Millisecond)
			f.must(os.CopyFS(remains, os.DirFS(dir)))

			next, err := Open(locationIn(remains), nil)
			f.must(err)
			defer next.Close()
			for key, value := range want {
				if got, err := next.Get([]byte(key)); err != nil || !bytes.Equal(got, value) {
					t.Errorf("on %d directories, %s has %d bytes: %v", len(members), key, len(got), err)
				}
			}
		})
	}
}
