package recordfs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// streamRecord is the size of a record that holds no data block, and how far a sequential reader reads ahead.
const streamRecord = 256 << 10

// contents is a file: extents, and from tailStart on tail. The tail is what is not stored yet, or in a finished
// table all that follows the blocks that are read from the device.
type contents struct {
	mu        sync.RWMutex
	extents   []extent
	tailStart int64
	tail      []byte
}

func (c *contents) size() int64 { return c.tailStart + int64(len(c.tail)) }

type sizedInfo struct {
	vfs.FileInfo
	size int64
}

func (i sizedInfo) Size() int64 { return i.size }

func (c *contents) describe(info vfs.FileInfo) vfs.FileInfo {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return sizedInfo{info, c.size()}
}

// File is an open file. It has one writer. ReadAt is safe for many goroutines, unless the file is sequential.
type File struct {
	vfs.File
	*contents
	fs                         *FS
	writing, table, sequential bool
	position                   int64
	// ahead is what a sequential reader has of the file, from aheadStart on.
	ahead      []byte
	aheadStart int64
}

// Write implements vfs.File. A table is held back until it is closed, as only then are its blocks known.
func (f *File) Write(p []byte) (int, error) {
	f.mu.Lock()
	f.tail = append(f.tail, p...)
	f.mu.Unlock()
	if !f.table && len(f.tail) >= streamRecord {
		return len(p), f.storeTail(nil)
	}
	return len(p), nil
}

// WriteRecords appends p as records that end at the given offsets, the last of which is len(p).
// It must not be mixed with Write.
func (f *File) WriteRecords(p []byte, ends []int) error {
	extents, err := f.fs.records.store(p, f.tailStart, ends)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.extents, f.tailStart = append(f.extents, extents...), f.tailStart+int64(len(p))
	return nil
}

// storeTail stores the tail, first as records with the given ends. If there are any, the rest stays in memory too.
func (f *File) storeTail(blockEnds []int) error {
	ends, resident := blockEnds, 0
	if len(ends) > 0 {
		resident = ends[len(ends)-1]
	}
	for end := resident; end < len(f.tail); {
		end = min(end+2*streamRecord, len(f.tail))
		ends = append(ends, end)
	}
	extents, err := f.fs.records.store(f.tail, f.tailStart, ends)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.extents = append(f.extents, extents...)
	if len(blockEnds) > 0 {
		f.tailStart, f.tail = int64(resident), bytes.Clone(f.tail[resident:])
	} else {
		f.tailStart, f.tail = f.size(), f.tail[:0]
	}
	return nil
}

// blockEnds returns the ends of the blocks that are to be read from the device.
func (f *File) blockEnds() ([]int, error) {
	reader, err := sstable.NewMemReader(f.tail, f.fs.opts.Tables)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	layout, err := reader.Layout()
	if err != nil {
		return nil, err
	}
	var blocks []block.Handle
	for _, b := range layout.Data {
		blocks = append(blocks, b.Handle)
	}
	if f.fs.opts.IndexOnDevice {
		blocks = append(append(blocks, layout.Index...), layout.TopIndex)
		for _, b := range layout.Filter {
			blocks = append(blocks, b.Handle)
		}
	}
	var ends []int
	for _, b := range blocks {
		if b.Length > 0 {
			ends = append(ends, int(b.Offset+b.Length)+block.TrailerLen)
		}
	}
	slices.Sort(ends)
	return ends, nil
}

// Sync implements vfs.File. A table becomes durable when it is closed, which is before a manifest names it.
func (f *File) Sync() error {
	if f.table || !f.writing {
		return nil
	}
	if err := f.storeTail(nil); err != nil {
		return err
	}
	return f.fs.records.dev.Flush()
}

// SyncData implements vfs.File.
func (f *File) SyncData() error { return f.Sync() }

// SyncTo implements vfs.File. It promises nothing.
func (f *File) SyncTo(int64) (fullSync bool, err error) { return false, nil }

// Close implements vfs.File.
func (f *File) Close() (err error) {
	if f.table {
		var ends []int
		if ends, err = f.blockEnds(); err == nil {
			err = errors.Join(f.storeTail(ends), f.fs.records.dev.Flush())
		}
	} else if f.writing {
		if err = f.storeTail(nil); err == nil {
			f.mu.Lock()
			f.tail = nil
			f.mu.Unlock()
		}
	}
	return errors.Join(err, f.File.Close())
}

// ReadAt implements vfs.File.
func (f *File) ReadAt(p []byte, off int64) (int, error) {
	if !f.sequential || len(p) > streamRecord {
		return f.readAt(p, off)
	}
	if off < f.aheadStart || off+int64(len(p)) > f.aheadStart+int64(len(f.ahead)) {
		if f.ahead == nil {
			f.ahead = make([]byte, streamRecord)
		}
		n, err := f.readAt(f.ahead[:streamRecord], off)
		if f.ahead, f.aheadStart = f.ahead[:n], off; n < len(p) {
			return copy(p, f.ahead), err
		}
	}
	return copy(p, f.ahead[off-f.aheadStart:]), nil
}

func (f *File) readAt(p []byte, off int64) (n int, err error) {
	f.mu.RLock()
	if rest := max(f.size()-off, 0); int64(len(p)) > rest {
		p, err = p[:rest], io.EOF
	}
	end := off + int64(len(p))
	if len(p) > 0 && end > f.tailStart {
		copy(p[max(f.tailStart-off, 0):], f.tail[max(off-f.tailStart, 0):])
		end = f.tailStart
	}
	extents := f.extents
	f.mu.RUnlock()
	if off < end {
		if err := f.fs.records.load(appendPieces(nil, extents, p[:end-off], off)); err != nil {
			return 0, err
		}
	}
	return len(p), err
}

// Span is a read of what WriteRecords wrote.
type Span struct {
	File   *File
	Into   []byte
	Offset int64
}

// ReadTogether fills the spans, with all their commands in flight at once.
func (f *FS) ReadTogether(spans []Span) error {
	pieces := make([]piece, 0, len(spans))
	for _, s := range spans {
		s.File.mu.RLock()
		pieces = appendPieces(pieces, s.File.extents, s.Into, s.Offset)
		s.File.mu.RUnlock()
	}
	return f.records.load(pieces)
}

// Read implements vfs.File.
func (f *File) Read(p []byte) (int, error) {
	n, err := f.ReadAt(p, f.position)
	f.position += int64(n)
	return n, err
}

// WriteAt is not supported, as files are only appended to.
func (f *File) WriteAt([]byte, int64) (int, error) { return 0, fs.ErrInvalid }

// Stat implements vfs.File.
func (f *File) Stat() (vfs.FileInfo, error) {
	info, err := f.File.Stat()
	if err != nil {
		return nil, err
	}
	return f.describe(info), nil
}
