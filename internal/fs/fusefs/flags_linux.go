package fusefs

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// Atime says which reads set a file's access time. Only those count that the kernel's cache does not answer.
type Atime int

// The rules for access times, named as their mount options are.
const (
	NoAtime Atime = iota
	Relatime
	StrictAtime
)

// Flags are the options that every file system has, and that the mount table shows.
type Flags struct {
	ReadOnly, Suid, Dev, NoExec, NoSymFollow bool
	// The store must be opened to match these two: the kernel makes only a file's writes durable.
	Sync, DirSync bool
	// LazyTime is only shown.
	LazyTime   bool
	NoDirAtime bool
	Atime      Atime
}

// A flag is one of Flags, as mount(2) and fusermount spell it.
type flag struct {
	isSet bool
	bit   uintptr
	word  string // "" for fusermount's default, and for what changes nothing and not all of its versions know
}

func (f Flags) list() []flag {
	return []flag{
		{f.ReadOnly, unix.MS_RDONLY, "ro"},
		{f.Suid, 0, "suid"}, {!f.Suid, unix.MS_NOSUID, ""},
		{f.Dev, 0, "dev"}, {!f.Dev, unix.MS_NODEV, ""},
		{f.NoExec, unix.MS_NOEXEC, "noexec"},
		{f.NoSymFollow, unix.MS_NOSYMFOLLOW, "nosymfollow"},
		{f.Sync, unix.MS_SYNCHRONOUS, "sync"},
		{f.DirSync, unix.MS_DIRSYNC, "dirsync"},
		{f.NoDirAtime, unix.MS_NODIRATIME, ""},
		{f.LazyTime, unix.MS_LAZYTIME, ""},
		{f.Atime == NoAtime, unix.MS_NOATIME, "noatime"},
		{f.Atime == Relatime, unix.MS_RELATIME, ""},
		{f.Atime == StrictAtime, unix.MS_STRICTATIME, ""},
	}
}

// bits is never 0, which go-fuse would take for its own default.
func (f Flags) bits() (bits uintptr) {
	for _, flag := range f.list() {
		if flag.isSet {
			bits |= flag.bit
		}
	}
	return bits
}

func (f Flags) fusermountOptions() (words []string) {
	for _, flag := range f.list() {
		if flag.isSet && flag.word != "" {
			words = append(words, flag.word)
		}
	}
	return words
}

// Matches reports whether a mount has those of the flags that forbid something.
func (f Flags) Matches(mount mounttab.Entry) bool {
	shown := strings.Split(mount.Options, ",")
	has := func(word string) bool { return slices.Contains(shown, word) }
	return f.ReadOnly == has("ro") && f.NoExec == has("noexec") && f.NoSymFollow == has("nosymfollow") &&
		(f.Suid || has("nosuid")) && (f.Dev || has("nodev"))
}

// Remount gives the mount new flags. It is on dir, among perhaps other places.
func (m *Mount) Remount(dir string, f Flags) error {
	if top, err := mounttab.At(dir); err != nil || top.Device != m.entry.Device {
		return fmt.Errorf("the server does not see its mount on %q: remount it in the namespace where it was mounted", dir)
	}
	switch err := unix.Mount("", dir, "", unix.MS_REMOUNT|f.bits(), ""); {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%q can be remounted only if root mounted it: unmount it, and mount it again", dir)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%q is busy: a file there is open for writing; \"fuser -m\" shows who has it", dir)
	case err != nil:
		return fmt.Errorf("cannot remount %q: %w", dir, err)
	}
	m.server.flags.Store(&f)
	return nil
}
