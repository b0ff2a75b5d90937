//go:build linux

package main

import (
	"bytes"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/kvrangedb"
)

func TestPutGetDelete(t *testing.T) {
	sh := newShell(t)
	const store = "100% sûr?"
	sh.prints("", "put", store, "clé", "<thé>", "--tag", "t")
	sh.prints("<thé>", "get", store, "clé")
	sh.prints(`{"key":"clé","value":"<thé>","tag":"t"}`+"\n", "--json", "get", store, "clé")
	sh.run("put", store, "empty", "")
	sh.prints("", "get", store, "empty")
	sh.run("put", store, "--", "-k", "-")
	sh.prints("-", "get", store, "--", "-k")
	sh.prints(`{"keys":3}`+"\n", "delete", store, "clé", "empty", "absent", "--json")
	sh.command("get", store, "clé").ends(exitAbsent, `"clé" not found`)
	sh.prints("-k\t-\n", "scan", store)
}

func TestAnyBytes(t *testing.T) {
	sh := newShell(t)
	var all []byte
	for c := range 256 {
		all = append(all, byte(c))
	}
	every := string(all) + "\u009b\u202e\n"
	sh.write("key", every)
	sh.command("put", "s", "--key-file", "key", "-f", "-").reading(every).ends(exitOK)
	sh.prints(every, "get", "s", "--key-file", "key")
	escaped := strings.TrimSuffix(sh.run("scan", "s", "-k"), "\n")
	sh.prints(every, "get", "s", "-e", escaped)
	sh.run("put", "s", "--key-file", "key", "new")
	sh.prints(escaped+"\tnew\n", "scan", "s", "-e", "-p", `\x00\x01`)
	sh.command("delete", "s", "--key-file", "-").reading(every).ends(exitOK)
	sh.command("get", "s", "--key-file", "key").ends(exitAbsent, `\x1b`, "not found")
}

func TestScan(t *testing.T) {
	sh := newShell(t)
	sh.withStore("s", func(db *kvrangedb.DB) {
		for _, key := range []string{"a", "b1", "b2", "b3", "c"} {
			sh.must(db.Put([]byte(key), []byte(key+"\n")))
		}
	})
	for options, want := range map[string]string{
		"":                     "a b1 b2 b3 c",
		"-r":                   "c b3 b2 b1 a",
		"-p b -r -n 2":         "b3 b2",
		"--from b2 --to c":     "b2 b3",
		"--from b2 --to c -r":  "b3 b2",
		"--prefix b --to b2":   "b1",
		"--from b2 --to b2":    "",
		"--prefix b --from c":  "",
		"--limit 0":            "",
		"--limit 999999999999": "a b1 b2 b3 c",
	} {
		if got := strings.Fields(sh.run(strings.Fields("scan s -k " + options)...)); strings.Join(got, " ") != want {
			t.Errorf("%q gave %q, want %q", options, got, want)
		}
	}
	sh.prints("a\ta\\n\n", "scan", "s", "-n1")
	sh.prints(`{"key":"a"}`+"\n", "scan", "s", "-kn1", "--json")
}

func TestDumpAndLoadCarryEverything(t *testing.T) {
	sh := newShell(t)
	size := kvrangedb.MaxValueSize
	if testing.Short() {
		size = 1 << 20
	}
	want := []struct{ key, value, tag []byte }{
		{[]byte("\x00"), nil, []byte("\xff\x00")},
		{[]byte("big"), bytes.Repeat([]byte("\xff\x00ab"), size/4), nil},
		{[]byte("text \u2028"), []byte("<a href=\"é\">\r\n"), []byte("sixteen bytes ok")},
		{bytes.Repeat([]byte{0xfe}, kvrangedb.MaxKeySize), []byte("\xed\xa0\x80"), nil},
	}
	sh.withStore("from", func(db *kvrangedb.DB) {
		for _, r := range want {
			sh.must(db.PutWith(r.key, r.value, kvrangedb.PutOptions{Tag: r.tag}))
		}
	})
	sh.write("dump", sh.run("dump", "from"))
	sh.prints("loaded 4 records\n", "load", "to", "dump")
	sh.withStore("to", func(db *kvrangedb.DB) {
		it, err := db.NewIter(nil)
		sh.must(err)
		for _, r := range want {
			it.Next()
			if value, err := it.Value(); err != nil || !bytes.Equal(it.Key(), r.key) || !bytes.Equal(value, r.value) || !bytes.Equal(it.Tag(), r.tag) {
				t.Errorf("%.20q came back as %.20q, %.20q, %q, %v", r.key, it.Key(), value, it.Tag(), err)
			}
		}
		sh.must(it.Close())
	})
}

func TestLoadKeepsWhatPrecedesABadLine(t *testing.T) {
	sh := newShell(t)
	good := records(3000, 100)
	sh.write("in", good+"\n"+`{"key":"z","value":7}`+"\n"+`{"key":"zz","value":""}`)
	out := sh.command("load", "s", "in", "--json").ends(exitUsage, `"in", line 3002`, "a number", "3,000 records loaded")
	sh.contains(out, `{"loaded":3000}`)
	sh.prints(good, "dump", "s")
}

func TestReadingChangesNothing(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(500, 100))
	sh.unchanged("s", func() {
		for _, line := range []string{"get s k000001", "scan s", "dump s", "stats s", "check s", "backup s copy", "check s --salvage rest", "device s"} {
			sh.run(strings.Fields(line)...)
		}
	})
	sh.prints(records(500, 100), "dump", "copy")
	sh.prints(records(500, 100), "dump", "rest")
}

type figures = map[string]map[string]any

func TestCompressionIsAnOptionAndShowsInStats(t *testing.T) {
	sh := newShell(t)
	all := records(300, 1000)
	for level, compresses := range map[string]bool{"default": true, "none": false, "best": true} {
		sh.command("load", level, "--compression", level).reading(all).ends(exitOK)
		sh.prints(all, "dump", level)
		ratio, _ := decode[figures](sh, sh.run("stats", level, "--json"))["space"]["compression"].(float64)
		if compresses && ratio < 10 || !compresses && ratio != 1 {
			t.Errorf("at level %s the ratio is %v", level, ratio)
		}
	}
	sh.command("put", "s", "k", "v", "--compression", "zstd").ends(exitUsage, "default, none or best")
}

func TestMemoryIsAnOptionAndShowsInStats(t *testing.T) {
	sh := newShell(t)
	all := records(300, 1000)
	sh.command("load", "s", "--memory", "4MiB").reading(all).ends(exitOK)
	sh.prints(all, "dump", "s", "--memory", "4MiB")
	if got := decode[figures](sh, sh.run("stats", "s", "--json", "--memory", "8MiB"))["memory"]; got["budget_bytes"] != float64(8<<20) {
		t.Errorf("its memory is %v", got)
	}
	for _, size := range []string{"1MiB", "much"} {
		sh.command("get", "s", "k", "--memory", size).ends(exitUsage, "at least 4.0 MiB")
	}
}

func TestStatsAndCompact(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(1000, 1000))
	sh.load("s", records(900, 0))
	sizes := decode[compacted](sh, sh.run("compact", "s", "--json"))
	stats := decode[figures](sh, sh.run("stats", "s", "--json"))
	live, _ := stats["space"]["live_bytes"].(float64)
	if sizes.After >= sizes.Before || stats["index"]["entries"] != 1000.0 || live < 100_000 || live > 200_000 {
		t.Errorf("compact gave %+v, and then stats %v", sizes, stats)
	}
	sh.contains(sh.run("stats", "s"), "entries", "1,000")
}

func TestHelpAndCompletion(t *testing.T) {
	sh := newShell(t)
	help := sh.run("--help")
	for _, verb := range verbs {
		cmd := verb(&app{})
		sh.contains(help, cmd.Short)
		sh.contains(cmd.Example, programName+" "+cmd.Name())
	}
	sh.contains(sh.run("help", "scan"), "Examples:", "--keys-only")
	sh.contains(sh.run("--version"), "kvrangedb version ")
	sh.contains(sh.run("completion", "bash"), "__start_kvrangedb")
	sh.contains(sh.command("__complete", "ba").ends(exitOK, "Completion ended"), "backup")
	sh.contains(sh.command("__complete", "scan", "s", "--re").ends(exitOK, "Completion ended"), "--reverse")
}
