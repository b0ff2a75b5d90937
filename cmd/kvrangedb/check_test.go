//go:build linux

package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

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
		sh.contains(sh.command("check", "s", "--salvage", "rest", "--repair").ends(exitDamage, "in its place"), "(repaired)")
	})
	sh.contains(sh.run("check", "s", "--repair"), `"/bad\x1b"`, "(repaired)")
	for _, store := range []string{"s", "rest"} {
		if found := decode[findings](sh, sh.run("check", store, "--json")); !found.Sound || found.FileSystem.Files != 2 {
			t.Errorf("%s: got %+v", store, found)
		}
	}
}
