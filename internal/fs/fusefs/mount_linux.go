package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// DefaultInodeLimit is the default for Options.InodeLimit.
const DefaultInodeLimit = 250_000

// Options configures a mount.
type Options struct {
	// Source is what the mount table shows as mounted.
	Source string
	// Flags are the kernel's own options: ro, suid, dev, noexec, sync and their like.
	Flags []string
	// AllowOther lets in all users, and not only the one who mounts.
	AllowOther bool
	// CheckRoot has the kernel check permissions even where only root gets in, which matters to a root that has given up
	// its capabilities. It costs a request for each change of a directory.
	CheckRoot bool
	// Relatime keeps access times.
	Relatime bool
	// InodeLimit is about the most inodes that the kernel is left to cache. 0 is DefaultInodeLimit.
	InodeLimit int64
	Logger     *slog.Logger
}

// Mount is a file system that is being served.
type Mount struct {
	dir    string
	entry  mounttab.Entry
	server *server
	done   chan struct{}
}

// Serve mounts fs on dir, an absolute path without symbolic links, and serves it in the background. It is meant for a
// process of its own: that must not use the mount, and its GOMAXPROCS is raised.
func Serve(fs *fscore.FS, dir string, opts Options) (*Mount, error) {
	s := &server{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), fs: fs, log: opts.Logger, relatime: opts.Relatime,
		inodeLimit: cmp.Or(opts.InodeLimit, DefaultInodeLimit), crowded: make(chan struct{}, 1), validity: forever,
		passed: make(chan passedPages, 64),
	}
	if fs.Follows() {
		s.validity = replicaValidity
	}
	flags := slices.Clone(opts.Flags)
	if opts.AllowOther || opts.CheckRoot || !isRoot() {
		flags = append(flags, "default_permissions")
	}
	fuseOpts := &fuse.MountOptions{
		Name: mounttab.Subtype, FsName: opts.Source, Options: flags, AllowOther: opts.AllowOther, DirectMountStrict: isRoot(),
		MaxWrite: maxRequest, MaxBackground: maxBackground, DisableSplice: true,
		EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities:    fuse.CAP_NO_OPENDIR_SUPPORT | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_ASYNC_DIO | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
		PanicHandler:         s.panicked,
	}
	if !opts.Relatime && isRoot() { // so that the mount table says so
		fuseOpts.DirectMountFlags = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME
	} else if !opts.Relatime {
		fuseOpts.Options = append(fuseOpts.Options, "noatime")
	}
	kernel, err := fuse.NewServer(s, dir, fuseOpts)
	if err != nil {
		return nil, explainMountError(dir, err)
	}
	m := &Mount{dir: dir, server: s, done: make(chan struct{})}
	if m.entry, err = mounttab.At(dir); err == nil {
		s.device = m.entry.Device
		m.raiseReadAhead() // before any file can be opened, since it keeps the window that it finds
	}
	go func() {
		defer close(m.done)
		if fd, err := findDevice(); err == nil {
			serveChannel(fd, cloneForPolling(fd), s.handler(fuse.NewProtocolServer(s, fuseOpts)), opts.Logger)
		} else {
			opts.Logger.Warn("serving more slowly", "cause", err)
			kernel.Serve()
		}
	}()
	go s.pruneLoop(m.done)
	go s.dropLoop(m.done)
	if err != nil {
		return nil, errors.Join(err, detach(dir))
	}
	if fs.Follows() {
		go s.recountLoop(m.done)
	} else {
		s.probeOpen(dir)
	}
	return m, nil
}

func isRoot() bool { return os.Geteuid() == 0 }

// raiseReadAhead lets sequential reads arrive as whole requests. Only root may; others keep the kernel's 128 KiB.
func (m *Mount) raiseReadAhead() {
	const kib = readAhead >> 10
	_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%s/read_ahead_kb", m.entry.Device), fmt.Append(nil, kib), 0)
}

// Entry returns the mount's line in the mount table.
func (m *Mount) Entry() mounttab.Entry { return m.entry }

// Done is closed when the kernel has let go of the file system, as after umount.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Requests counts the kernel's requests so far, by kind.
func (m *Mount) Requests() map[string]uint64 {
	counts := make(map[string]uint64, numOps)
	for op, name := range opNames {
		counts[name] = m.server.requests[op].Load()
	}
	return counts
}

// Detach takes the mount out of the tree, even if it is busy. Processes that are inside it are served until the file
// system is closed.
func (m *Mount) Detach() error {
	select {
	case <-m.done:
		return nil
	default:
	}
	if entry, err := mounttab.At(m.dir); err != nil || entry.Device != m.entry.Device {
		return nil // it was detached already, and what is there now is not ours
	}
	m.writeBackMappings()
	return detach(m.dir)
}

// writeBackMappings fetches the pages that were changed through shared mappings, which only the kernel has.
func (m *Mount) writeBackMappings() {
	if fd, err := unix.Open(m.dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Syncfs(fd)
		_ = unix.Fsync(fd) // a round trip, behind the writes that Syncfs may only have started
		_ = unix.Close(fd)
	}
}
