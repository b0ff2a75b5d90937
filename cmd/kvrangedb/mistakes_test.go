//go:build linux

package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func TestMistakesGetOneLineAndChangeNothing(t *testing.T) {
	sh := newShell(t)
	sh.run("put", "s", "k", "v")
	sh.run("put", "other", "k", "v")
	sh.run("put", "array:left,right", "k", "v")
	sh.write("good", records(1, 0))
	sh.write("bad", "key,value\n")
	sh.must(os.Mkdir(sh.path("rocks"), 0o755))
	sh.write("rocks/IDENTITY", "")
	sh.unchanged(".", func() {
		for _, c := range []struct {
			line   string
			status status
			phrase string
		}{
			{"", exitUsage, "name a verb"},
			{"sacn s --prefix k", exitUsage, "did you mean scan"},
			{"set s k v", exitUsage, "put"},
			{"s get k", exitUsage, "the verb comes first"},
			{"completion csh", exitUsage, "name a shell"},
			{"scan s --prefx k", exitUsage, "--prefix"},
			{"scan s -prefix=k", exitUsage, "write --prefix"},
			{"scan s --limit many", exitUsage, "--help"},
			{"scan s --limit -1", exitUsage, "negative"},
			{"scan s --from b --to a", exitUsage, "swap them"},
			{"scan", exitUsage, "kvrangedb scan LOCATION"},
			{"get k s", exitUsage, "name the store first"},
			{"put k v s", exitUsage, "name the store first"},
			{"load good s", exitUsage, "name the store first"},
			{"backup new s", exitUsage, "name the store first"},
			{"backup s other", exitUsage, "already holds a store"},
			{"backup s s/copy", exitUsage, "inside"},
			{"backup s mem:", exitUsage, "would be gone"},
			{"backup s array:new,mem:", exitUsage, "would be gone"},
			{"backup s array:new,s/copy", exitUsage, "inside"},
			{"backup s -", exitUsage, "cannot go to a stream"},
			{"backup s array:new,-", exitUsage, "cannot go to a stream"},
			{"check s --salvage -", exitUsage, "cannot go to a stream"},
			{"put - k v", exitUsage, "taken for a stream"},
			{"put array:new,- k v", exitUsage, "taken for a stream"},
			{"load - good", exitUsage, "taken for a stream"},
			{"backup s .", exitNoStore, `"."`},
			{"check s --salvage other", exitUsage, "already holds a store"},
			{"check s --salvage --repair", exitUsage, "needs a place"},
			{"put smi:new k v", exitUsage, `unknown scheme "smi"`},
			{"put Sim:new k v", exitUsage, "lower case"},
			{"put s k v --shared", exitUsage, "leave --shared out"},
			{"get reddis://ada:secret@host k", exitUsage, `"reddis://host": `},
			{"put sim:new?capasity=1M k v", exitUsage, "capacity"},
			{"put my store k v", exitUsage, "quote"},
			{"put new k -5", exitUsage, `after "--"`},
			{"put new k", exitUsage, "value is missing"},
			{"put new k v -f good", exitUsage, "keep one"},
			{"put new k -f absent", exitUsage, `cannot read "absent"`},
			{"put new --key-file - -f -", exitUsage, "both"},
			{"put new --key-file - v", exitUsage, "key is empty"},
			{`put new -e \q v`, exitUsage, "bad escape"},
			{"put new k v --tag 12345678901234567", exitUsage, "16 B"},
			{"put new " + strings.Repeat("k", kvrangedb.MaxKeySize+1) + " v", exitUsage, "16 KiB"},
			{"put . k v", exitNoStore, "new or empty directory"},
			{"load new absent", exitUsage, "no such file"},
			{"load new .", exitUsage, "is a directory"},
			{"load new bad", exitUsage, "line 1: the input is CSV"},
			{"load s other", exitUsage, "is a store, not a file"},
			{"load new rocks", exitUsage, "RocksDB"},
			{"put good/new k v", exitNoStore, "leads through a file"},
			{"get array:left k", exitNoStore, "name all of its members"},
			{"get good k", exitNoStore, "not a directory"},
			{"get new\x1b[2J\u009b\u202e\xff k", exitNoStore, `new\x1b[2J\u009b\u202e\xff`},
			{"insert good 0 x", exitUsage, "not on a mounted TableFS"},
			{"collapse good 0 1,000", exitUsage, "bad length"},
			{"collapse good 1 1KiB", exitUsage, "has only"},
			{"collapse . 0 1", exitUsage, "not a regular file"},
		} {
			sh.command(strings.Fields(c.line)...).ends(c.status, c.phrase)
		}
		for _, line := range []string{
			"get new k", "delete new k", "scan new", "dump new", "stats new", "check new", "check new --repair", "compact new",
			"backup new copy", "device new", "device new --test",
		} {
			sh.command(strings.Fields(line)...).ends(exitNoStore, "only put and load make a store")
		}
	})
}

func TestALocationThatIsOnlyAPath(t *testing.T) {
	sh := newShell(t)
	sh.run("put", "s", "k", "v")
	for _, name := range []string{"backup-2026-12-24T18:00:00Z", "monday-18:00", "Backup_2026-12-24T18:00+01:00", "./-"} {
		sh.run("backup", "s", name)
		sh.prints("v", "get", name, "k")
		sh.prints("v", "get", sh.path(name), "k")
	}
}

func TestStoreInUse(t *testing.T) {
	sh := newShell(t)
	sh.withStore("s", func(*kvrangedb.DB) {
		for _, line := range []string{"get s k", "put s k v", "load s", "stats s", "check s", "device s --speed"} {
			sh.command(strings.Fields(line)...).ends(exitInUse, "in use", "stop the program")
		}
	})
}

func TestFileSystemIsProtected(t *testing.T) {
	sh := newShell(t)
	fsys, err := tablefs.Open(sh.path("s"), nil)
	sh.must(err)
	sh.must(fsys.Close())
	before := sh.run("dump", "s")
	for _, line := range []string{"put s k v", "delete s k", "load s"} {
		sh.command(strings.Fields(line)...).reading(records(1, 0)).ends(exitUsage, "holds a file system", "--force")
	}
	sh.prints(before, "dump", "s")
	sh.run("put", "s", "k", "v", "--force")
	sh.prints("v", "get", "s", "k")
}

func TestFullDevice(t *testing.T) {
	sh := newShell(t)
	const store = "sim:s?capacity=4MiB"
	out := sh.command("load", store, "--json", "--compression=none").reading(records(6000, 1000)).ends(exitCannotWrite, "free some room", "records loaded")
	n := decode[loaded](sh, out).Records
	if n == 0 {
		t.Error("nothing went in")
	}
	sh.prints(records(int(n), 1000), "dump", store)
	sh.run("delete", store, "k000000")
}

func TestFullAndReadOnlyDisk(t *testing.T) {
	sh := newShell(t)
	sh.load("s", records(2000, 1000))
	sh.smallDisk("full", "64k")
	out, err := os.Create(sh.path("full/out"))
	sh.must(err)
	defer out.Close()
	_, _ = out.Write(make([]byte, 128<<10))
	for _, line := range []string{"dump s", "get s k000001", "scan s -kn1", "stats s", "check s --json", "--help", "--version", "completion bash"} {
		p := sh.command(strings.Fields(line)...)
		p.Stdout = out
		p.ends(exitCannotWrite, "cannot write the output", "no space")
	}
	sh.command("put", "full/s", "k", "v").ends(exitCannotWrite, "free some room")
	sh.command("backup", "s", "full/copy").ends(exitCannotWrite, `"full/copy"`, "free some room")

	sh.smallDisk("locked", "256m")
	sh.run("put", "locked/s", "k", "v")
	sh.must(syscall.Mount("", sh.path("locked"), "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	sh.prints("v", "get", "locked/s", "k")
	sh.command("put", "locked/s", "k", "w").ends(exitCannotWrite, "a disk that can be written")
	sh.command("put", "locked/new", "k", "w").ends(exitCannotWrite, "a disk that can be written")
}
