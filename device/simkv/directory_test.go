package simkv_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
)

func openError(location string, mode device.Mode) error {
	dev, err := device.Open(location, mode)
	if err == nil {
		return dev.Close()
	}
	return err
}

func TestOneWriterOrManyReaders(t *testing.T) {
	dir := t.TempDir()
	writer := openDir(t, dir, simkv.Config{}, device.OpenOrCreate)
	wantError(t, openError(dir, device.OpenExisting), device.ErrLocked)
	wantError(t, openError(dir, device.OpenReadOnly), device.ErrLocked)
	must(t, errors.Join(writer.Store(keyA, []byte("1")), writer.Close()))

	reader := openDir(t, dir, simkv.Config{}, device.OpenReadOnly)
	must(t, openError(dir, device.OpenReadOnly))
	wantError(t, openError(dir, device.OpenOrCreate), device.ErrLocked)
	_, claimErr := reader.Claim(device.ReadWrite)
	for _, err := range []error{claimErr, reader.Store(keyB, nil), reader.Delete(keyA), reader.Reclaim(nil)} {
		wantError(t, err, device.ErrReadOnly)
	}
	wantContents(t, reader, "a=1")
	must(t, errors.Join(reader.Flush(), reader.Close(), openError(dir, device.OpenExisting)))
}

func TestOtherThingsAreLeftAlone(t *testing.T) {
	for _, name := range []string{"notes.txt", "00000001.seg", "simkv.manifest"} {
		dir := t.TempDir()
		file := filepath.Join(dir, name)
		must(t, os.WriteFile(file, []byte("somebody else's"), 0o600))
		wantError(t, openError(dir, device.OpenOrCreate), device.ErrIncompatible)
		wantError(t, openError(file, device.OpenOrCreate), device.ErrIncompatible)
		entries, _ := os.ReadDir(dir)
		if b, _ := os.ReadFile(file); len(entries) != 1 || string(b) != "somebody else's" {
			t.Errorf("the directory holds %v, and %s %q", entries, name, b)
		}
	}
}

func TestCreation(t *testing.T) {
	parent := t.TempDir()
	dir := filepath.Join(parent, "a", "100% sure?")
	for _, mode := range []device.Mode{device.OpenExisting, device.OpenReadOnly} {
		wantError(t, openError(dir, mode), device.ErrNoStore)
		wantError(t, openError(parent, mode), device.ErrNoStore)
		wantError(t, openError("mem:", mode), device.ErrNoStore)
	}
	must(t, openError(dir, device.OpenOrCreate))
	must(t, filepath.WalkDir(filepath.Dir(dir), func(path string, entry fs.DirEntry, err error) error {
		if info, _ := entry.Info(); info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
	must(t, os.WriteFile(filepath.Join(dir, "notes.txt"), nil, 0o600))
	must(t, openError(dir, device.OpenExisting))

	interrupted := t.TempDir()
	must(t, os.Mkdir(filepath.Join(interrupted, "lost+found"), 0o700))
	must(t, os.WriteFile(filepath.Join(interrupted, "simkv.manifest.tmp"), []byte("sim"), 0o600))
	must(t, openError(interrupted, device.OpenOrCreate))
}

func TestStoreFollowsItsDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	d := openDir(t, "store", simkv.Config{}, device.OpenOrCreate)
	moved := filepath.Join(t.TempDir(), "moved")
	must(t, os.Rename("store", moved))
	t.Chdir(t.TempDir())
	must(t, errors.Join(d.Store(keyA, nil), d.Close()))
	wantContents(t, openDir(t, moved, simkv.Config{}, device.OpenReadOnly), "a=")
}

func TestOptionsLastOneOpening(t *testing.T) {
	dir := t.TempDir()
	dev, err := device.Open("sim:"+dir+"?profile=pm983&capacity=1.5MiB&slowdown=2&misleading", device.OpenOrCreate)
	must(t, err)
	if usage, _ := dev.Usage(); usage.Capacity != 3<<19 || dev.Limits().MinCharge != 1024 || !dev.Limits().UsageUnreliable {
		t.Errorf("the device has %+v and %+v", usage, dev.Limits())
	}
	must(t, errors.Join(dev.Store(keyA, []byte("1")), dev.Close()))
	d := openDir(t, dir, simkv.Config{}, device.OpenExisting)
	if wantContents(t, d, "a=1"); d.Limits().QueueDepth != 1 {
		t.Errorf("the limits are %+v", d.Limits())
	}
}

func TestBadLocationsNameTheirCause(t *testing.T) {
	t.Chdir(t.TempDir())
	for location, cause := range map[string]string{
		"sim:":                             "no directory",
		"sim:a%zz":                         "percent",
		"mem:name":                         "no name",
		"sim:d?colour=red":                 "colour",
		"sim:d?profile=pm984":              "pm983",
		"sim:d?profile":                    "needs a name",
		"sim:d?capacity=lots":              "64MiB",
		"sim:d?capacity=-1":                "positive",
		"sim:d?capacity=99999999999TiB":    "size",
		"sim:d?capacity=1MB&capacity=2MB":  "twice",
		"sim:d?slowdown=2":                 "timing",
		"sim:d?profile=pm983&slowdown=NaN": "slowdown",
		"sim:d?misleading=perhaps":         "true or false",
	} {
		if err := openError(location, device.OpenOrCreate); !errors.Is(err, device.ErrLocation) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v, want a mention of %q", location, err, cause)
		}
	}
	if entries, _ := os.ReadDir("."); len(entries) > 0 {
		t.Errorf("%v was made", entries)
	}
}

func TestCommandsDoNotAllocate(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector allocates")
	}
	d := openDir(t, t.TempDir(), simkv.Config{}, device.OpenOrCreate)
	value, buf, keys := make([]byte, 4100), make([]byte, 0, 4100), [][]byte{keyA, keyB, keyA}
	visit := func(int, []byte, error) {}
	for name, command := range map[string]func(){
		"Store":    func() { _ = d.Store(keyA, value) },
		"Create":   func() { _ = d.Create(keyA, value) },
		"Retrieve": func() { _, _ = d.Retrieve(keyA, buf) },
		"miss":     func() { _, _ = d.Retrieve(keyB, buf) },
		"Exist":    func() { _, _ = d.Exist(keyA) },
		"View":     func() { d.View(keys, visit) },
		"Usage":    func() { _, _ = d.Usage() },
	} {
		must(t, d.Store(keyA, value))
		buffered := testing.AllocsPerRun(100, command)
		must(t, d.Flush())
		if mapped := testing.AllocsPerRun(100, command); buffered+mapped != 0 {
			t.Errorf("%s allocates %v times before a flush, and %v after", name, buffered, mapped)
		}
	}
}
