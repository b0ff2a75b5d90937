package vfs

import (
	"bytes"
	"fmt"
	"os"
	"testing"
)

func TestMountsWhoseLocksStayOnTheMachine(t *testing.T) {
	const table = `30 1 0:50 / /shared rw,relatime shared:1 - nfs4 server:/a rw,vers=4.2,hard,local_lock=none
31 1 0:51 / /old rw,relatime - nfs server:/b rw,vers=3,hard,nolock,local_lock=all
32 1 0:52 / /half rw - nfs server:/c rw,vers=3,local_lock=flock
33 1 0:53 / /windows rw - cifs //server/d rw,vers=3.1.1,nobrl,mapposix
`
	for device, want := range map[string]string{"0:50": "", "0:51": "nolock", "0:52": "", "0:53": "nobrl", "0:5": ""} {
		if got := findLocalLockOption(table, device); got != want {
			t.Errorf("device %s has %q, want %q", device, got, want)
		}
	}
}

func TestShrinkGivesUpAddressSpace(t *testing.T) {
	path := t.TempDir()
	dir, err := OS{}.OpenDir(path, false)
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	f, err := dir.Create("file", "none")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	m, err := f.Map(64 << 20)
	if err != nil {
		t.Fatal(err)
	}
	wantMapped := func(want int) {
		t.Helper()
		maps, err := os.ReadFile("/proc/self/maps")
		got := 0
		for line := range bytes.Lines(maps) {
			var from, to int
			if _, scanErr := fmt.Sscanf(string(line), "%x-%x", &from, &to); scanErr == nil && bytes.Contains(line, []byte(path)) {
				got += to - from
			}
		}
		if got != want || err != nil {
			t.Errorf("%d bytes are mapped, want %d (%v)", got, want, err)
		}
	}
	wantMapped(64 << 20)
	m.Shrink(os.Getpagesize() + 1)
	wantMapped(2 * os.Getpagesize())
	m.Unmap()
	wantMapped(0)
}
