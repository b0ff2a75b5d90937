package main

import (
	"errors"
	"math"
	"os"
	"regexp"
	"strconv"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/internal/fs/fsioctl"
	"github.com/kvrangedb/kvr/kvrangedb"
)

func insertVerb(a *app) *cobra.Command {
	given := operands{app: a}
	var dataFile, zeros string
	cmd := &cobra.Command{
		Use:   "insert FILE OFFSET DATA",
		Short: "Insert bytes in the middle of a file on a mount",
		Long: `Insert bytes at any offset of a file on a mounted TableFS. What follows is shifted, and not
rewritten. Up to 4 KiB go in as one step; more, up to 64 MiB, is a hole that is then filled.`,
		Example: `  kvrangedb insert mnt/notes.txt 0 'Title: '
  kvrangedb insert mnt/video.ts 1GiB --data-file clip.ts
  kvrangedb insert mnt/disk.img 512 --zeros 1MiB`,
	}
	given.addFlags(cmd)
	cmd.Flags().StringVarP(&dataFile, "data-file", "f", "", "take the data's exact bytes from this `FILE`; - is standard input")
	cmd.Flags().StringVar(&zeros, "zeros", "", "insert a hole of this `SIZE` instead")
	return a.verb(cmd, 2, 3, func(args []string) error {
		if zeros == "" {
			data, err := given.take(datum{"data", kvrangedb.MaxValueSize}, dataFile, args[2:])
			if err != nil {
				return err
			}
			return a.shift(0, func(f *os.File, off int64) error { return fsioctl.Insert(f, off, data) })
		}
		if len(args) > 2 || dataFile != "" {
			return usagef("both data and --zeros are given; keep one")
		}
		n, err := parseSize("size", zeros)
		if err != nil {
			return err
		}
		return a.shift(0, func(f *os.File, off int64) error { return fsioctl.InsertHole(f, off, n) })
	})
}

func collapseVerb(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "collapse FILE OFFSET LENGTH",
		Short:   "Remove bytes from the middle of a file on a mount",
		Long:    "Remove bytes at any offset of a file on a mounted TableFS. What follows is shifted, and not rewritten.",
		Example: "  kvrangedb collapse mnt/app.log 0 100MiB",
	}
	return a.verb(cmd, 3, 3, func(args []string) error {
		n, err := parseSize("length", args[2])
		if err != nil {
			return err
		}
		return a.shift(n, func(f *os.File, off int64) error { return fsioctl.Collapse(f, off, n) })
	})
}

type shifted struct {
	Size int64 `json:"size_bytes"`
}

func (shifted) print(*output) {}

// shift calls change with the file and offset that the arguments name. The file must have span bytes there.
func (a *app) shift(span int64, change func(f *os.File, off int64) error) error {
	path := a.args[0]
	off, err := parseSize("offset", a.args[1])
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return usagef("%v; name a file on a mounted TableFS", err)
	case !info.Mode().IsRegular():
		return usagef("%q is not a regular file; name a file on a mounted TableFS", path)
	case off > info.Size()-span:
		return usagef("%q has only %s; give a place within it", path, countText(info.Size(), "byte"))
	}
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return explain(path, err)
	}
	defer f.Close()
	if err = change(f, off); errors.Is(err, fsioctl.ErrNotTableFS) {
		return usagef("%q is not on a mounted TableFS; only there can bytes be shifted", path)
	}
	if err == nil {
		err = f.Sync()
	}
	if err == nil {
		info, err = f.Stat()
	}
	if err != nil {
		return explain(path, err)
	}
	return a.out.report(shifted{info.Size()})
}

// sizeWithUnit leaves out commas, which mean different things to different people.
var sizeWithUnit = regexp.MustCompile(`^\d+(\.\d+)? ?(?i:[kmgt]i?b|b)$`)

func parseSize(what, text string) (int64, error) {
	n, err := strconv.ParseUint(text, 10, 63)
	if sizeWithUnit.MatchString(text) {
		n, err = humanize.ParseBytes(text)
	}
	if err != nil || n > math.MaxInt64 {
		return 0, usagef("bad %s %q; write a number of bytes, such as 4096 or 4KiB", what, text)
	}
	return int64(n), nil
}
