//go:build linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// spoil flips a bit in each stored copy of a text.
func (sh shell) spoil(store, text string) {
	sh.Helper()
	sh.editSegments(store, func(data []byte) []byte {
		return bytes.ReplaceAll(data, []byte(text), append([]byte{text[0] ^ 1}, text[1:]...))
	})
}

func (sh shell) editSegments(store string, edit func([]byte) []byte) {
	sh.Helper()
	paths, err := filepath.Glob(sh.path(store + "/*.seg"))
	sh.must(err)
	for _, path := range paths {
		data, err := os.ReadFile(path)
		sh.must(err)
		sh.must(os.WriteFile(path, edit(data), 0o600))
	}
}

func TestCheckNamesAndSalvages(t *testing.T) {
	sh := newShell(t)
	all := records(300, 3000)
	sh.load("s", all)
	sh.contains(sh.run("check", "s"), "300 keys", "0 faults")
	sh.spoil("s", "v000007")
	sh.unchanged("s", func() {
		sh.contains(sh.command("check", "s").ends(exitDamage, "--salvage"), `damaged: key "k000007"`)
		sh.command("get", "s", "k000007").ends(exitDamage, "kvrangedb check")
		sh.command("dump", "s").ends(exitDamage, `"k000007"`)
		sh.command("backup", "s", "copy").ends(exitDamage, "salvage")
		found := decode[findings](sh, sh.command("check", "s", "--salvage", "rest", "--json").ends(exitDamage, `now in "rest"`))
		if found.Sound || found.Keys != 299 || len(found.Damage) != 1 || found.Damage[0].Key != "k000007" {
			t.Errorf("got %+v", found)
		}
	})
	sh.run("check", "rest")
	sh.prints(strings.Replace(all, strings.SplitAfter(all, "\n")[7], "", 1), "dump", "rest")
}

func TestSalvageOfADirectoryThatLostRecords(t *testing.T) {
	sh := newShell(t)
	sh.load("s?", records(300, 3000))
	sh.must(os.Remove(sh.path("s?/simkv.checkpoint")))
	sh.editSegments("s?", func(data []byte) []byte {
		clear(data[len(data)/2:][:8<<10])
		return data
	})
	sh.unchanged("s?", func() {
		sh.command("scan", "s?").ends(exitDamage, "kvrangedb check")
		sh.command("check", "s?").ends(exitDamage, "--salvage")
		found := decode[findings](sh, sh.command("check", "s?", "--salvage", "rest", "--json").ends(exitDamage, `"rest"`))
		if found.Keys < 295 || found.Keys >= 300 {
			t.Errorf("got %+v", found)
		}
	})
	sh.run("check", "rest")
}

func TestCheckRepairsAFileSystem(t *testing.T) {
	sh := newShell(t)
	fsys, err := tablefs.Open(sh.path("s"), nil)
	sh.must(err)
	sh.must(fsys.WriteFile("bad\x1b", []byte("to be spoiled"+strings.Repeat(".", 5000)), 0o644))
	sh.must(fsys.WriteFile("good", []byte(strings.Repeat("x", 5000)), 0o644))
	sh.must(fsys.Close())
	sh.contains(sh.run("check", "s"), "file system: 3 inodes")
	sh.spoil("s", "to be spoiled")
	sh.unchanged("s", func() {
		sh.contains(sh.command("check", "s").ends(exitDamage, "--repair"), `"/bad\x1b"`)
		sh.contains(sh.command("check", "s", "--salvage", "rest", "--repair").ends(exitDamage, "keep the store"), "(repaired)")
		sh.command("backup", "s", "copy").ends(exitDamage, `"/bad\x1b"`, "--salvage")
	})
	sh.contains(sh.run("check", "s", "--repair"), `"/bad\x1b"`, "(repaired)")
	for _, store := range []string{"s", "rest"} {
		if found := decode[findings](sh, sh.run("check", store, "--json")); !found.Sound || found.FileSystem.Files != 2 {
			t.Errorf("%s: got %+v", store, found)
		}
	}
}

// dropRecords deletes all of a closed store's records of some kinds.
func (sh shell) dropRecords(store string, kinds ...record.Kind) {
	sh.Helper()
	dev, err := device.Open(sh.path(store), device.OpenExisting)
	sh.must(err)
	for _, kind := range kinds {
		sh.must(dev.List(record.Prefix(kind, 0), record.ID{Kind: kind}.On(dev).Delete))
	}
	sh.must(dev.Close())
}

func TestCheckRepairsWhatHasASecondCopy(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(300, 10))
	sh.dropRecords("s", record.Super, record.Manifest)
	reader, err := kvrangedb.Open(sh.path("s"), &forReading)
	sh.must(err)
	sh.unchanged("s", func() {
		found := decode[findings](sh, sh.command("check", "s", "--json").ends(exitDamage, "lost no key", "in use"))
		if !found.Whole || !found.Repairable || found.Repaired != 0 || found.Keys != 300 {
			t.Errorf("got %+v", found)
		}
	})
	sh.must(reader.Close())
	sh.contains(sh.run("check", "s"), "300 keys", "0 faults", "repaired: ")
	sh.unchanged("s", func() {
		if found := decode[findings](sh, sh.run("check", "s", "--json", "--rate", "1GiB")); !found.Sound || found.Repaired != 0 {
			t.Errorf("got %+v", found)
		}
	})
}

func TestSalvageTellsAWholeCopyFromAnUnsureOne(t *testing.T) {
	sh := newShell(t)
	all := records(300, 10)
	sh.load("s", all)
	sh.dropRecords("s", record.Super, record.Super.Copy(), record.Manifest, record.Manifest.Copy())
	sh.command("scan", "s").ends(exitDamage, "kvrangedb check --salvage")
	sh.command("check", "s").ends(exitDamage, "--salvage")
	sh.contains(sh.run("check", "s", "--salvage", "whole"), "copied 300 keys", "can take the store's place")
	sh.prints(all, "dump", "whole")

	sh.dropRecords("s", record.Hint, record.Hint.Copy(), record.Object, record.Object.Copy())
	said := sh.command("check", "s", "--salvage", "unsure").ends(exitDamage, "300 keys", "keep the store")
	if sh.contains(said, "unsure: 300 keys", "may have been deleted"); strings.Contains(said, "place") {
		t.Errorf("it says %q", said)
	}
	sh.prints(all, "dump", "unsure")
}

// killedCopy makes a store as a kill leaves it after it has synced so many puts.
func (sh shell) killedCopy(store string, puts int) {
	sh.withStore("live", func(db *kvrangedb.DB) {
		for i := range puts {
			sh.must(db.Put(fmt.Appendf(nil, "k%06d", i), fmt.Appendf(nil, "v%06d%050d", i, 0)))
			if i%1000 == 999 {
				sh.must(db.Sync())
			}
		}
		sh.must(os.CopyFS(sh.path(store), os.DirFS(sh.path("live"))))
	})
}

func TestSalvageUpToOrPastAGapInTheLog(t *testing.T) {
	const puts = 30_000
	sh := newShell(t)
	sh.killedCopy("s", puts)
	sh.editSegments("s", func(data []byte) []byte {
		const sector = 4096
		if at := bytes.Index(data, []byte("v005000")); at >= 0 {
			clear(data[at&^(sector-1):][:sector])
		}
		return data
	})
	sh.command("check", "s", "--past-gaps").ends(exitUsage, "add --salvage")
	prefix := decode[findings](sh, sh.command("check", "s", "--salvage", "prefix", "--json").ends(exitDamage, "add --past-gaps"))
	all := decode[findings](sh, sh.command("check", "s", "--salvage", "all", "--past-gaps", "--json").ends(exitDamage, "keep the store"))
	if prefix.Keys < 4700 || prefix.Keys > 5000 || all.Keys < puts-300 || all.Keys != prefix.Keys+prefix.CommitsLeftOut || all.Whole {
		t.Errorf("got %+v and %+v", prefix, all)
	}
	t.Logf("of %d keys, the prefix has %d, and all commits have %d", puts, prefix.Keys, all.Keys)
	sh.run("get", "all", "k029999")
}

func TestSalvageOfAnInterruptedCopy(t *testing.T) {
	sh := newShell(t)
	all := records(12_000, 1000)
	sh.load("s", all)
	segments, err := filepath.Glob(sh.path("s/*.seg"))
	if sh.must(err); len(segments) < 3 {
		t.Fatalf("the segments are only %q", segments)
	}
	// The last has only what the store wrote as it closed.
	first, middle, last := filepath.Base(segments[0]), filepath.Base(segments[len(segments)-2]), filepath.Base(segments[len(segments)-1])
	for name, keep := range map[string]map[string]float64{
		"last missing": {last: 0}, "last short": {last: 0.5}, "cut off": {middle: 0.5, last: 0},
		"first missing": {first: 0}, "no checkpoint": {middle: 0, "simkv.checkpoint": 0},
	} {
		sh.must(os.CopyFS(sh.path(name), os.DirFS(sh.path("s"))))
		for file, share := range keep {
			path := filepath.Join(sh.path(name), file)
			info, err := os.Stat(path)
			sh.must(errors.Join(err, os.Truncate(path, int64(share*float64(info.Size())))))
			if share == 0 {
				sh.must(os.Remove(path))
			}
		}
		held := 0
		sh.editSegments(name, func(data []byte) []byte {
			held += bytes.Count(data, []byte(strings.Repeat(".", 1000)))
			return data
		})
		p := sh.command("check", name, "--salvage", name+" saved", "--past-gaps", "--json")
		_ = p.Run()
		found := decode[findings](sh, p.stdout.String())
		saved := slices.Collect(strings.Lines(sh.run("dump", name+" saved")))
		t.Logf("%s: %d values are left, %d were saved, %d of them unsure", name, held, len(saved), found.Unsure)
		const mostInOneCommit = 300 // one that is cut in two is left out
		if len(saved) < held-mostInOneCommit || found.Keys != int64(len(saved)) || len(saved) < 12_000 && p.ProcessState.ExitCode() != int(exitDamage) {
			t.Errorf("%s: %d values are left, and %d were saved: %s", name, held, len(saved), &p.stderr)
		}
		want := slices.Collect(strings.Lines(all))
		for _, line := range saved {
			if _, ok := slices.BinarySearch(want, line); !ok {
				t.Fatalf("%s: the copy has %.60q", name, line)
			}
		}
	}
}
