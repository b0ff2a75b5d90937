package drive

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func TestCollectPastMemory(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const n = 2*spoolMemory/256 + 100
	key := func(i int) []byte { return fmt.Appendf(nil, "%0*d", 255-i%2, i) }
	gather := func(add func([]byte) error) (err error) {
		for i := 0; i < n && err == nil; i++ {
			err = add(key(i))
		}
		return err
	}
	visits := 0
	err := Collect(gather, func(got []byte) error {
		if visits++; string(got) != string(key(visits-1)) {
			return fmt.Errorf("visit %d got %q", visits, got)
		}
		return nil
	})
	if left, _ := os.ReadDir(dir); err != nil || visits != n || len(left) != 0 {
		t.Errorf("%d visits of %d keys, %d files left, %v", visits, n, len(left), err)
	}

	t.Setenv("TMPDIR", dir+"/absent")
	if err := Collect(gather, nil); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with nowhere to spill: %v", err)
	}
}

func TestReleaseEndsOnlyItsOwnClaim(t *testing.T) {
	var claims Claims
	lock := ProcessLocker("drive")
	release, err := claims.Take(lock, device.ReadWrite)
	if err != nil {
		t.Fatal(err)
	}
	claims.ReleaseAll()
	if _, err := claims.Take(lock, device.ReadOnly); err != nil {
		t.Fatal(err)
	}
	release()
	if _, err := claims.Take(lock, device.ReadWrite); !errors.Is(err, device.ErrLocked) {
		t.Errorf("a writer beside a reader: %v", err)
	}
}
