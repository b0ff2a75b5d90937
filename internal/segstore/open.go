package segstore

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/vfs"
)

// Options are not stored.
type Options struct {
	Mode device.Mode
	// A record is charged RecordOverhead + max(key and value, MinCharge), against Capacity unless that is 0.
	RecordOverhead, MinCharge int
	Capacity                  int64
	// Salvage opens a store even if it cannot tell which keys were lost, and takes a failed read for damage.
	// [device.OpenSalvage] implies it.
	Salvage bool
}

// tuning is the sizes that tests shrink.
type tuning struct {
	window, ring           int // a power of two; the most that the ring grows to: a multiple, 3 windows larger than any record
	sector                 int // a power of two, up to sectorSize
	rosterEntries          int // the fewest that are worth a roster
	shardEntries           int // the most that the shards of a checkpoint have on average
	smallFlushes           int // in a row, from which on zeros are written ahead
	minSegment, maxSegment int64
	slack                  int64         // garbage that is tolerated whatever the live bytes
	tailBytes, tailRecords int64         // of the log, below which a busy store writes no checkpoint
	tick                   time.Duration // 0 for no upkeep in the background
	manual                 bool          // there are no goroutines at all
	fs                     vfs.FS
	newSeed                func() uint64
	now                    func() time.Time
	memory                 func() (bytes int64, known bool)
}

var defaultTuning = tuning{
	window: 2 << 20, ring: 12 << 20,
	sector: sectorSize, rosterEntries: 64, shardEntries: 128, smallFlushes: 32,
	minSegment: 4 << 20, maxSegment: 48 << 20,
	slack:     16 << 20,
	tailBytes: 128 << 20, tailRecords: 256 << 10,
	tick: 200 * time.Millisecond,
	fs:   vfs.OS{}, newSeed: rand.Uint64, now: time.Now, memory: vfs.MachineMemory,
}

// Open opens the store in a directory. It changes nothing there if it refuses.
func Open(path string, opts Options) (*Store, error) { return open(path, opts, defaultTuning) }

func open(path string, opts Options, tune tuning) (*Store, error) {
	opts.Salvage = opts.Salvage || opts.Mode == device.OpenSalvage
	dir, err := openDirectory(tune.fs, path, opts.Mode)
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts: opts, tune: tune, dir: dir,
		windowFull: make(chan struct{}, 1), windowWritten: make(chan struct{}, 1), upkeepDue: make(chan struct{}, 1),
		stop:    make(chan struct{}),
		fillers: new(sync.WaitGroup), spareFillers: new(sync.WaitGroup),
		space: space{capacity: opts.Capacity},
	}
	s.byIndex.Store(new([]*segment))
	s.coldness.start(tune.now())
	r := recovery{Store: s}
	if err = r.read(); err == nil && !s.readOnly() {
		err = r.resume()
	}
	if err != nil {
		_ = s.release() // the first error says more
		return nil, err
	}
	s.survey()
	if !s.readOnly() && !tune.manual {
		s.startWorkers()
	}
	return s, nil
}

// harmless reports whether an entry may be in a directory that counts as empty.
func harmless(name string) bool {
	return strings.HasPrefix(name, ".Trash") || strings.HasPrefix(name, "._") || slices.Contains([]string{
		receiptName, manifestName + tempSuffix, // a creation that was cut short
		"lost+found", ".snapshot", ".snapshots", ".zfs", ".DS_Store", ".fseventsd", ".Spotlight-V100", ".keep", ".gitkeep",
	}, name)
}

// list sorts the directory's entries by what they are.
func (r *recovery) list() error {
	names, err := r.dir.files.List()
	for _, name := range names {
		if number, ok := parseSegmentName(name); ok {
			r.files = append(r.files, number)
		} else if number, ok := parseMilestoneName(name); ok {
			if r.milestone > 0 {
				r.leftovers = append(r.leftovers, milestoneName(r.milestone))
			}
			r.milestone = number
		} else if isTemporary(name) {
			r.leftovers = append(r.leftovers, name)
		}
		if !harmless(name) {
			r.contents = append(r.contents, name)
		}
	}
	return err
}

// identify returns the manifest: the stored one, one made up from the segment files if that is damaged, or a new one.
func (r *recovery) identify() (manifest, error) {
	stored, err := r.dir.readManifest()
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !r.givesUp(err) {
		return manifest{}, err
	}
	m, sound, err := stored.decode(r.endsInNewerFormat)
	r.staleManifest = !sound
	if !errors.Is(err, device.ErrCorrupt) && !r.givesUp(err) {
		return m, r.named(err)
	}
	if m, err = r.rebuildManifest(); len(m.segments) > 0 || err != nil {
		return m, r.named(err)
	}
	switch {
	case strings.HasPrefix(string(stored.halves[0]), manifestMagic):
		return m, r.dir.damage("neither %s nor any segment can be read", manifestName)
	case len(r.contents) > 0:
		return m, r.dir.refuse(r.contents)
	case r.opts.Mode != device.OpenOrCreate:
		return m, fmt.Errorf("%w: %s is empty", device.ErrNoStore, r.dir.name)
	}
	return manifest{seed: r.tune.newSeed(), rostersFrom: 1}, nil
}

// rebuildManifest lists the segment files, unless none has a header that can be read.
func (r *recovery) rebuildManifest() (m manifest, err error) {
	for _, number := range r.files {
		head, err := r.segmentHeader(number)
		if errors.Is(err, device.ErrCorrupt) || r.givesUp(err) {
			continue
		}
		if err != nil {
			return m, err
		}
		if m.segments == nil {
			m = manifest{seed: head.seed, durable: positionOf(slices.Max(r.files), segmentHeaderSize), segments: r.files}
		}
		if head.version > firstVersion {
			m.rostersFrom = max(m.rostersFrom, 1)
			return m, nil
		}
		m.rostersFrom = number + 1
	}
	m.rostersFrom = 0
	return m, nil
}

// endsInNewerFormat reports whether the last segment's header says so.
func (r *recovery) endsInNewerFormat() bool {
	if len(r.files) == 0 {
		return false
	}
	_, err := r.segmentHeader(slices.Max(r.files))
	return errors.Is(err, device.ErrIncompatible)
}

func (r *recovery) named(err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", r.dir.name, err)
	}
	return nil
}

func (r *recovery) segmentHeader(number uint32) (envelope, error) {
	b, err := r.dir.read(segmentName(number), segmentHeaderSize)
	if err != nil {
		return envelope{}, err
	}
	return unwrap(segmentMagic, b)
}

// mapSegment returns the length of the file, which is 0 if it is missing.
func (r *recovery) mapSegment(seg *segment) (length int, err error) {
	name := segmentName(seg.number)
	info, err := r.dir.stat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil || info.Size == 0 {
		return 0, err
	}
	f, err := r.dir.files.Open(name, false)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	r.dir.watch.expect(name, anyInode)
	length = int(min(info.Size, maxFileSize))
	return length, seg.mapFile(f, length)
}
