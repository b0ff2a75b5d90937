package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/kvrangedb/kvr/kvrangedb"
)

// peakMemory runs a command with its output in a file. It leaves out the store's mapped files, which are the kernel's cache.
func (sh shell) peakMemory(output string, args ...string) (peak int) {
	sh.Helper()
	f, err := os.Create(sh.path(output))
	sh.must(err)
	defer f.Close()
	p := sh.command(args...)
	p.Stdout = f
	sh.must(p.Start())
	for running := true; running; time.Sleep(2 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
		var rest string
		var kib int
		_, rest, running = strings.Cut(string(status), "RssAnon:") // a process that has ended has none
		_, _ = fmt.Sscan(rest, &kib)
		peak = max(peak, kib<<10)
	}
	p.ends(0)
	return peak
}

func TestTheLargestValueIsNotMultiplied(t *testing.T) {
	if testing.Short() {
		t.Skip("the race detector multiplies memory")
	}
	sh, value := newShell(t), make([]byte, kvrangedb.MaxValueSize)
	// Its first part is noise, and the zeros that follow take four bytes each when they are escaped.
	_, _ = rand.NewChaCha8([32]byte{}).Read(value[:len(value)*3/5])
	sh.write("value", string(value))
	for _, run := range [][]string{
		{"out", "put", "store", "k", "-f", "value"},
		{"out", "scan", "store"},
		{"lines", "dump", "store"},
		{"out", "load", "copy", "lines"},
		{"out", "get", "copy", "k"},
	} {
		if peak := sh.peakMemory(run[0], run[1:]...); peak == 0 || peak > len(value)*5/2 {
			t.Errorf("%s took %d MiB", run[1], peak>>20)
		}
	}
	if got, err := os.ReadFile(sh.path("out")); err != nil || string(got) != string(value) {
		t.Errorf("the value came back with %d bytes: %v", len(got), err)
	}
}
