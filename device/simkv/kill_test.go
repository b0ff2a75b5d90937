package simkv_test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

// Step n of the child's work is on key n%killKeys: a delete, or a store of a value that holds n.
const killKeys = 101

func stepValue(n int) []byte {
	if n%7 == 3 {
		return nil
	}
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(n)), 1+n*n%5000)
}

// TestKilledChild is the process that TestKillLoop kills. It prints the number of steps that it has flushed.
func TestKilledChild(t *testing.T) {
	dir := os.Getenv("SIMKV_CHILD_DIR")
	if dir == "" {
		t.Skip("only TestKillLoop runs it")
	}
	n, err := strconv.Atoi(os.Getenv("SIMKV_CHILD_STEP"))
	must(t, err)
	d := openDir(t, dir, simkv.Config{}, device.OpenOrCreate)
	go func() {
		for d.Reclaim(nil) == nil {
			time.Sleep(2 * time.Millisecond)
		}
	}()
	for start := time.Now(); time.Since(start) < time.Minute; n++ {
		if key, value := keyOf(nil, n%killKeys), stepValue(n); value == nil {
			must(t, d.Delete(key))
		} else {
			must(t, d.Store(key, value))
		}
		if n%60 == 0 {
			must(t, d.Flush())
			fmt.Println(n + 1)
		}
	}
}

func killOnce(t *testing.T, dir string, step int) (flushed int) {
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestKilledChild$")
	child.Env = append(os.Environ(), "SIMKV_CHILD_DIR="+dir, fmt.Sprint("SIMKV_CHILD_STEP=", step))
	out, err := child.StdoutPipe()
	must(t, err)
	must(t, child.Start())
	lines, killAt := bufio.NewScanner(out), 3+rand.IntN(6)
	for seen := 1; lines.Scan(); seen++ {
		if flushed, err = strconv.Atoi(lines.Text()); err != nil {
			rest := lines.Text()
			for lines.Scan() {
				rest += "\n" + lines.Text()
			}
			t.Fatal(rest)
		}
		if seen == killAt {
			wantError(t, openError(dir, device.OpenReadOnly), device.ErrLocked)
			time.Sleep(rand.N(10 * time.Millisecond))
			must(t, child.Process.Kill())
		}
	}
	if child.Wait() == nil {
		t.Fatal("the child was not killed")
	}
	return flushed
}

func killLoop(t *testing.T, more func(round int) bool) {
	dir, flushed := t.TempDir(), 0
	for round := 0; more(round); round++ {
		flushed = killOnce(t, dir, flushed)
		d := openDir(t, dir, simkv.Config{}, device.OpenReadOnly)
		for n := flushed - killKeys; n < flushed; n++ {
			// Up to 60 later steps may have been kept, of which one can be on this key.
			got, err := d.Retrieve(keyOf(nil, n%killKeys), nil)
			if !errors.Is(err, device.ErrNotFound) {
				must(t, err)
			}
			if later := n + killKeys; !bytes.Equal(got, stepValue(n)) && (later > flushed+60 || !bytes.Equal(got, stepValue(later))) {
				t.Fatalf("with %d steps flushed, the key of step %d holds %.8x", flushed, n, got)
			}
		}
		must(t, d.Close())
	}
}

func TestKillLoop(t *testing.T) {
	killLoop(t, func(round int) bool { return round < 4 || round < 15 && !testing.Short() })
}

func TestSoakKillLoop(t *testing.T) {
	duration, err := time.ParseDuration(os.Getenv("KVR_SOAK"))
	if err != nil {
		t.Skip("KVR_SOAK is not set to a duration")
	}
	start := time.Now()
	killLoop(t, func(int) bool { return time.Since(start) < duration })
}
