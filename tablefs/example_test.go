package tablefs_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func Example() {
	fsys, err := tablefs.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer fsys.Close()

	if err := fsys.MkdirAll("notes/2026", 0o755); err != nil {
		log.Fatal(err)
	}
	if err := fsys.WriteFile("notes/2026/plan.txt", []byte("ship it\n"), 0o644); err != nil {
		log.Fatal(err)
	}
	err = fs.WalkDir(fsys, "notes", func(path string, entry fs.DirEntry, err error) error {
		fmt.Println(path, entry.IsDir())
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
	// Output:
	// notes true
	// notes/2026 true
	// notes/2026/plan.txt false
}

func ExampleFile_Insert() {
	fsys, err := tablefs.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer fsys.Close()
	f, err := fsys.OpenFile("greeting", os.O_RDWR|os.O_CREATE, 0o644)
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()

	_, err = f.WriteString("hello, cruel world")
	if err := errors.Join(err, f.Collapse(7, 5), f.Insert([]byte("wide"), 7)); err != nil {
		log.Fatal(err)
	}
	data, err := fsys.ReadFile("greeting")
	fmt.Println(string(data), err)
	// Output: hello, wide world <nil>
}

func ExampleFS_Mark() {
	fsys, err := tablefs.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer fsys.Close()

	// Entries made in a hot directory are hot.
	if err := errors.Join(fsys.Mkdir("busy", 0o755), fsys.Mark("busy", tablefs.Hot), fsys.WriteFile("busy/file", nil, 0o644)); err != nil {
		log.Fatal(err)
	}
	info, err := fsys.Lstat("busy/file")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(info.Sys().(*tablefs.Stat).Placement == tablefs.Hot)
	// Output: true
}

func ExampleCheck() {
	db, err := kvrangedb.Open("mem:", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	fsys, err := tablefs.OpenDB(db, nil)
	if err != nil {
		log.Fatal(err)
	}
	if err := errors.Join(fsys.WriteFile("file", []byte("data"), 0o644), fsys.Close()); err != nil {
		log.Fatal(err)
	}

	report, err := tablefs.Check(context.Background(), db, nil)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(report.Files, "file of", report.Bytes, "bytes; problems:", report.Problems)
	// Output: 1 file of 4 bytes; problems: []
}
