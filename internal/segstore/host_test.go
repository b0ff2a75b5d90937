package segstore

import "github.com/kvrangedb/kvr/internal/base/vfs"

// host is the real file system, with hooks. It skips syncs.
type host struct {
	write func(f vfs.File, b []byte, offset int64) (int, error)
	sync  func() error
	free  func() int64
	// remote is another machine's view of a network file system, where only a lock on a file reaches the server.
	remote bool
}

type hostDir struct {
	vfs.Dir
	host
}

type hostFile struct {
	vfs.File
	host
}

func (h host) OpenDir(path string, create bool) (vfs.Dir, error) {
	dir, err := vfs.OS{}.OpenDir(path, create)
	return hostDir{dir, h}, err
}

func (d hostDir) Open(name string, writable bool) (vfs.File, error) {
	return d.wrap(d.Dir.Open(name, writable))
}

func (d hostDir) Create(name, model string) (vfs.File, error) {
	return d.wrap(d.Dir.Create(name, model))
}

func (d hostDir) wrap(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return hostFile{f, d.host}, nil
}

func (d hostDir) Lock(exclusive bool) error {
	if d.remote {
		return nil
	}
	return d.Dir.Lock(exclusive)
}

func (d hostDir) Free() (int64, bool) {
	if d.free != nil {
		return d.free(), true
	}
	return d.Dir.Free()
}

func (hostDir) Sync() error     { return nil }
func (hostDir) SyncPath() error { return nil }

func (f hostFile) WriteAt(b []byte, offset int64) (int, error) {
	if f.write != nil {
		return f.write(f.File, b, offset)
	}
	return f.File.WriteAt(b, offset)
}

func (f hostFile) Sync() error {
	if f.sync != nil {
		return f.sync()
	}
	return nil
}
