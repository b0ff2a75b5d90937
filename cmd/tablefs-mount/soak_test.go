//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

func needSoak(t *testing.T) {
	if os.Getenv("KVR_SOAK") == "" {
		t.Skip("set KVR_SOAK to run the largest cases")
	}
}

// memory returns the server's resident memory, without the store's mapped files, which are the kernel's page cache.
func (m *mount) memory() (bytes int64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.server.Process.Pid))
	must(m.t, err)
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &bytes)
	must(m.t, err)
	return bytes << 10
}

// peakMemory samples the server's memory while a script runs.
func (m *mount) peakMemory(script string) (output string, peak int64) {
	done := make(chan error)
	go func() {
		var err error
		output, err = m.shAs(nil, script)
		done <- err
	}()
	for {
		select {
		case err := <-done:
			must(m.t, err)
			return output, peak
		case <-time.After(20 * time.Millisecond):
			peak = max(peak, m.memory())
		}
	}
}

func TestSoakAMillionEntriesInOneDirectory(t *testing.T) {
	needSoak(t)
	testHugeDirectory(t, 1_000_000)
}

func TestSoakMemoryUnderFind(t *testing.T) {
	needSoak(t)
	const bound = 512 << 20 // as docs/tablefs.md states
	m := newMount(t)
	m.populate(2000, 1000)
	m.start()
	passes := []string{"", "", ""}
	if m.kernelPrunes() {
		passes = append(passes, "-size 0") // looks up every file
	}
	var first int64
	for i, test := range passes {
		start := time.Now()
		found, peak := m.peakMemory("find . -type f " + test + " | wc -l")
		t.Logf("find %s: %v, peak %d MiB, %d inodes cached", test, time.Since(start), peak>>20, m.stats().CachedInodes)
		if i == 0 {
			first = peak
		}
		if found != "2000000" || peak > bound || test == "" && peak > first*5/4 {
			t.Errorf("pass %d found %s files, and took %d MiB after %d MiB", i, found, peak>>20, first>>20)
		}
	}
}
