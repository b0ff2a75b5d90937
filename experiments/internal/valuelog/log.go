// Package valuelog is WiscKey's log of values: files that are appended to through a 1 MiB buffer.
//
// An entry is a CRC-32C of its key and value, their lengths as 32-bit numbers, the key and the value.
package valuelog

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/experiments/internal/recordfs"
)

const (
	bufferSize = 1 << 20
	headerSize = 12
	// blockSize is what one command reads from a block drive at full speed.
	blockSize  = 4096
	nameFormat = "%08d.vlog"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Pointer locates an entry, or several that are next to each other.
type Pointer struct{ Segment, Offset, Length uint32 }

type segment struct {
	file vfs.File
	// written is how much of the segment can be read from the file.
	written atomic.Uint32
}

// buffer is the part of a segment that is not in its file yet.
type buffer struct {
	segment, start uint32
	data           []byte
	// ends cuts data into blocks of whole entries.
	ends []int
}

// Log is safe for many goroutines.
type Log struct {
	fs          vfs.FS
	dir         string
	segmentSize uint32
	// segments is replaced under mu, and never changed.
	segments atomic.Pointer[map[uint32]*segment]

	mu sync.Mutex
	// One buffer fills while the other is written.
	filling, draining buffer
	// drained has the outcome of that write, and is nil if none was started.
	drained chan error
	// unsynced is the oldest segment that may have writes to sync.
	unsynced uint32
	failure  error
}

// Open opens the log in dir, or starts one. Its segments have about segmentSize bytes, at most 1 GiB.
func Open(fs vfs.FS, dir string, segmentSize int64) (*Log, error) {
	if err := fs.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	names, err := fs.List(dir)
	if err != nil {
		return nil, err
	}
	l := &Log{fs: fs, dir: dir, segmentSize: uint32(min(segmentSize, 1<<30))}
	segments := map[uint32]*segment{}
	l.segments.Store(&segments)
	for _, name := range names {
		var number uint32
		if _, err := fmt.Sscanf(name, nameFormat, &number); err != nil {
			continue
		}
		file, err := fs.Open(l.path(number))
		if err != nil {
			return nil, errors.Join(err, l.closeFiles())
		}
		segments[number] = &segment{file: file}
		info, err := file.Stat()
		if err != nil {
			return nil, errors.Join(err, l.closeFiles())
		}
		segments[number].written.Store(uint32(info.Size()))
		l.filling.segment = max(l.filling.segment, number)
	}
	l.unsynced = l.filling.segment + 1
	if err := l.startSegment(); err != nil {
		return nil, errors.Join(err, l.closeFiles())
	}
	return l, nil
}

func (l *Log) path(number uint32) string {
	return l.fs.PathJoin(l.dir, fmt.Sprintf(nameFormat, number))
}

func (l *Log) segment(number uint32) *segment { return (*l.segments.Load())[number] }

func (l *Log) startSegment() error {
	number := l.filling.segment + 1
	file, err := l.fs.Create(l.path(number), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	segments := maps.Clone(*l.segments.Load())
	segments[number] = &segment{file: file}
	l.segments.Store(&segments)
	l.filling.segment, l.filling.start = number, 0
	return nil
}

// Append adds an entry.
func (l *Log) Append(key, value []byte) (Pointer, error) {
	header := make([]byte, headerSize)
	binary.LittleEndian.PutUint32(header[4:], uint32(len(key)))
	binary.LittleEndian.PutUint32(header[8:], uint32(len(value)))
	binary.LittleEndian.PutUint32(header, crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value))
	length := headerSize + len(key) + len(value)

	l.mu.Lock()
	defer l.mu.Unlock()
	b := &l.filling
	if len(b.data)+length > bufferSize {
		l.drain(false)
	}
	p := Pointer{b.segment, b.start + uint32(len(b.data)), uint32(length)}
	b.data = append(append(append(b.data, header...), key...), value...)
	if n := len(b.ends); n == 1 && len(b.data) <= blockSize || n > 1 && len(b.data)-b.ends[n-2] <= blockSize {
		b.ends = b.ends[:n-1]
	}
	b.ends = append(b.ends, len(b.data))
	return p, l.failure
}

func (l *Log) awaitDrain() {
	if l.drained != nil {
		l.failure, l.drained = cmp.Or(l.failure, <-l.drained), nil
	}
}

// drain starts to write the buffer, and goes on to a new segment if this one is full or seal is set.
func (l *Log) drain(seal bool) {
	l.awaitDrain()
	full, end := l.filling, l.filling.start+uint32(len(l.filling.data))
	l.filling, l.draining = buffer{full.segment, end, l.draining.data[:0], l.draining.ends[:0]}, full
	s, drained := l.segment(full.segment), make(chan error, 1)
	l.drained = drained
	go func() {
		var err error
		if w, ok := s.file.(*recordfs.File); ok { // cut between entries, so that reading one takes one command
			err = w.WriteRecords(full.data, full.ends)
		} else if _, err = s.file.Write(full.data); err == nil {
			_, err = s.file.SyncTo(int64(full.start)) // starts write-back, so that Sync has little left
		}
		s.written.Store(end)
		drained <- err
	}()
	if end >= l.segmentSize || seal && end > 0 {
		l.failure = cmp.Or(l.failure, l.startSegment())
	}
}

// Read returns the bytes at p, in buf if they fit. Parse verifies them.
func (l *Log) Read(p Pointer, buf []byte) ([]byte, error) {
	buf = slices.Grow(buf[:0], int(p.Length))[:p.Length]
	s := l.segment(p.Segment)
	if s == nil {
		return nil, fmt.Errorf("%w: the value log has no segment %d", device.ErrCorrupt, p.Segment)
	}
	stored := buf
	if p.Offset+p.Length > s.written.Load() {
		l.mu.Lock()
		for _, b := range []*buffer{&l.filling, &l.draining} {
			from, end := max(p.Offset, b.start), p.Offset+uint32(len(stored))
			if b.segment == p.Segment && from < end && end <= b.start+uint32(len(b.data)) {
				copy(stored[from-p.Offset:], b.data[from-b.start:])
				stored = stored[:from-p.Offset]
			}
		}
		l.mu.Unlock()
	}
	if len(stored) == 0 {
		return buf, nil
	}
	_, err := s.file.ReadAt(stored, int64(p.Offset))
	return buf, err
}

// Request is a read into Data, which has the pointer's length.
type Request struct {
	Pointer
	Data []byte
}

// ReadMany is Read for each request. On a device they are all in flight at once.
func (l *Log) ReadMany(requests []Request) error {
	files, onDevice := l.fs.(*recordfs.FS)
	var spans []recordfs.Span
	for _, r := range requests {
		if s := l.segment(r.Segment); onDevice && s != nil && r.Offset+r.Length <= s.written.Load() {
			spans = append(spans, recordfs.Span{File: s.file.(*recordfs.File), Into: r.Data, Offset: int64(r.Offset)})
		} else if _, err := l.Read(r.Pointer, r.Data); err != nil {
			return err
		}
	}
	if len(spans) == 0 {
		return nil
	}
	return files.ReadTogether(spans)
}

// Parse verifies the entry at the start of data. The results are parts of data.
func Parse(data []byte) (key, value, rest []byte, err error) {
	if len(data) >= headerSize {
		keyEnd := headerSize + uint64(binary.LittleEndian.Uint32(data[4:]))
		end := keyEnd + uint64(binary.LittleEndian.Uint32(data[8:]))
		if end <= uint64(len(data)) && crc32.Checksum(data[headerSize:end], castagnoli) == binary.LittleEndian.Uint32(data) {
			return data[headerSize:keyEnd], data[keyEnd:end], data[end:], nil
		}
	}
	return nil, nil, nil, fmt.Errorf("%w: bad entry in the value log", device.ErrCorrupt)
}

// Sync makes every entry so far durable.
func (l *Log) Sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drain(false)
	l.awaitDrain()
	for number := l.unsynced; number <= l.filling.segment; number++ {
		if s := l.segment(number); s != nil {
			l.failure = cmp.Or(l.failure, s.file.SyncData())
		}
	}
	l.unsynced = l.filling.segment
	return l.failure
}

// Seal starts a new segment, and returns all the older ones whole, oldest first.
func (l *Log) Seal() ([]Pointer, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.drain(true)
	l.awaitDrain()
	var sealed []Pointer
	for _, number := range slices.Sorted(maps.Keys(*l.segments.Load())) {
		if number != l.filling.segment {
			sealed = append(sealed, Pointer{Segment: number, Length: l.segment(number).written.Load()})
		}
	}
	return sealed, l.failure
}

// Remove frees a sealed segment, which nothing may be reading.
func (l *Log) Remove(number uint32) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	segments := maps.Clone(*l.segments.Load())
	file := segments[number].file
	delete(segments, number)
	l.segments.Store(&segments)
	return errors.Join(file.Close(), l.fs.Remove(l.path(number)))
}

// Close syncs the log and closes its files.
func (l *Log) Close() error { return errors.Join(l.Sync(), l.closeFiles()) }

func (l *Log) closeFiles() (err error) {
	for _, s := range *l.segments.Load() {
		err = errors.Join(err, s.file.Close())
	}
	return err
}
