package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/mounttab"
)

// DefaultInodeLimit is the default for Options.InodeLimit.
const DefaultInodeLimit = 250_000

// Options configures a mount.
type Options struct {
	// Source is what the mount table shows as mounted.
	Source string
	Flags  Flags
	// AllowOther lets in all users, and not only the one who mounts.
	AllowOther bool
	// CheckRoot has the kernel check permissions even where only root gets in, which matters to a root that has given up
	// its capabilities. It costs a request for each change of a directory.
	CheckRoot bool
	// DirectRead has large files that are opened only for reading bypass the kernel's cache, which costs more to fill and
	// empty than the store takes to read them. Every open of a file is then a request, and so is every read of those.
	DirectRead bool
	// InodeLimit is about the most inodes that the kernel is left to cache. 0 is DefaultInodeLimit, or what the store's
	// memory budget allows if that is less.
	InodeLimit int64
	Logger     *slog.Logger
}

// ChecksPermissions reports whether the mount gets the kernel's option default_permissions.
func (o *Options) ChecksPermissions() bool { return o.AllowOther || o.CheckRoot || !isRoot() }

// Mount is a file system that is being served.
type Mount struct {
	entry    mounttab.Entry
	backing  os.FileInfo // of backingDir, or nil
	server   *server
	guard    pageGuard
	wasEnded bool // by End, and not by the kernel
	done     chan struct{}
	readErr  error // why done was closed, unless the kernel ended the connection
}

// Serve mounts fs on dir, an absolute path without symbolic links, and serves it in the background. It is meant for a
// process of its own: that must not use the mount, and its GOMAXPROCS is raised.
func Serve(fs *fscore.FS, dir string, opts Options) (*Mount, error) {
	s := &server{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), fs: fs, log: opts.Logger,
		inodeLimit: cmp.Or(opts.InodeLimit, min(DefaultInodeLimit, fs.NodeAllowance())), validity: forever,
		crowded: make(chan struct{}, 1), passed: make(chan passedPages, 64), directRead: opts.DirectRead,
	}
	if fs.Follows() {
		s.validity = replicaValidity
	}
	var flags []string
	if !isRoot() {
		flags = opts.Flags.fusermountOptions()
	}
	if opts.ChecksPermissions() {
		flags = append(flags, "default_permissions")
	}
	fuseOpts := &fuse.MountOptions{
		Name: mounttab.Subtype, FsName: opts.Source, Options: flags, AllowOther: opts.AllowOther,
		DirectMountStrict: isRoot(), DirectMountFlags: opts.Flags.bits(),
		MaxWrite: maxRequest, MaxBackground: maxBackground, DisableSplice: true,
		EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities:    fuse.CAP_NO_OPENDIR_SUPPORT | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_ASYNC_DIO | fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(opts.Logger.Handler(), slog.LevelDebug),
		PanicHandler:         s.panicked,
	}
	s.flags.Store(&opts.Flags)
	inherited := openDevices()
	if _, err := fuse.NewServer(s, dir, fuseOpts); err != nil {
		return nil, explainMountError(dir, err)
	}
	m := &Mount{server: s, done: make(chan struct{})}
	fd, err := findDevice(inherited)
	if err != nil {
		return nil, errors.Join(err, detach(dir))
	}
	if m.entry, err = mounttab.At(dir); err == nil {
		s.device = m.entry.Device
		m.raiseReadAhead() // before any file can be opened, since it keeps the window that it finds
		m.backing, _ = os.Stat(m.backingDir())
	}
	go func() {
		defer close(m.done)
		m.readErr = serveChannel(fd, cloneForPolling(fd), m.guard.around(s.handler(fuse.NewProtocolServer(s, fuseOpts))))
	}()
	go s.pruneLoop(m.done)
	go s.dropLoop(m.done)
	if err != nil {
		return nil, errors.Join(err, detach(dir))
	}
	if fs.Follows() {
		go s.recountLoop(m.done)
	} else if !s.directRead {
		s.probeOpen(dir)
	}
	return m, nil
}

func isRoot() bool { return os.Geteuid() == 0 }

// raiseReadAhead lets sequential reads arrive as whole requests. Only root may; others keep the kernel's 128 KiB.
func (m *Mount) raiseReadAhead() {
	const kib = readAhead >> 10
	_ = os.WriteFile(m.backingDir()+"/read_ahead_kb", fmt.Append(nil, kib), 0)
}

// backingDir is where the kernel shows the mount's cache, for as long as anything uses the file system.
func (m *Mount) backingDir() string { return "/sys/class/bdi/" + m.entry.Device }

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
