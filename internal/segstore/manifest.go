package segstore

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

const maxManifestSize = 16 << 20

// manifest tells a segment that was reclaimed from one that is missing. Up to the segment of durable, the log is
// exactly those that it lists; after that, none was ever removed.
type manifest struct {
	seed     uint64
	durable  position
	segments []uint32 // ascending
	// rostersFrom is the number of the first segment of format 2, or 0 if the whole directory is of format 1.
	rostersFrom uint32
	// lastRosters has the last roster of each segment whose file could not be given an ending.
	lastRosters map[uint32]*roster
}

// encode returns one copy, which fills whole sectors.
func (m manifest) encode(sector int) []byte {
	body := le.AppendUint32(le.AppendUint64(nil, uint64(m.durable)), m.rostersFrom)
	body = le.AppendUint32(body, uint32(len(m.segments)))
	for _, number := range m.segments {
		body = le.AppendUint32(body, number)
	}
	for _, number := range slices.Sorted(maps.Keys(m.lastRosters)) {
		r := m.lastRosters[number].encode()
		body = append(le.AppendUint32(le.AppendUint32(body, number), uint32(len(r))), r...)
	}
	size := envelopeSize + len(body)
	return envelope{formatVersion, m.seed, append(body, zeros[:roundUp(size, sector)-size]...)}.wrap(manifestMagic)
}

func decodeManifest(b []byte) (m manifest, err error) {
	e, err := unwrap(manifestMagic, b)
	if err != nil {
		return m, err
	}
	if len(e.body) < 8 {
		return m, device.ErrCorrupt
	}
	m.seed, m.durable = e.seed, position(le.Uint64(e.body))
	numbers, ok := e.body[8:], true
	if e.version > firstVersion {
		numbers, ok = m.decodeRest(e.body[8:])
	}
	if !ok || len(numbers)%4 != 0 {
		return m, device.ErrCorrupt
	}
	previous := uint32(0)
	for field := range slices.Chunk(numbers, 4) {
		number := le.Uint32(field)
		if number <= previous {
			return m, device.ErrCorrupt
		}
		m.segments, previous = append(m.segments, number), number
	}
	if previous != m.durable.number() || !m.durable.valid() {
		return m, device.ErrCorrupt
	}
	return m, nil
}

// decodeRest reads the fields of format 2, and returns the bytes of the segments' numbers.
func (m *manifest) decodeRest(b []byte) (numbers []byte, ok bool) {
	if m.rostersFrom, numbers, b, ok = cutField(b, 4); !ok || m.rostersFrom == 0 {
		return nil, false
	}
	m.lastRosters = map[uint32]*roster{}
	for len(b) >= 8 && le.Uint32(b) != 0 {
		number, encoded, rest, _ := cutField(b, 1)
		r, ok := decodeRoster(encoded)
		if !ok {
			return nil, false
		}
		m.lastRosters[number], b = &r, rest
	}
	return numbers, true
}

// cutField reads a number, a count, and so many items of a size.
func cutField(b []byte, size int) (number uint32, items, rest []byte, ok bool) {
	if len(b) < 8 || int(le.Uint32(b[4:]))*size > len(b)-8 {
		return 0, nil, nil, false
	}
	end := 8 + int(le.Uint32(b[4:]))*size
	return le.Uint32(b), b[8:end], b[end:], true
}

// writeManifest lists the flushed segments, less the given ones. The file holds it twice.
func (s *Store) writeManifest(without []*segment) error {
	s.flushMu.Lock()
	m := manifest{seed: s.seed, durable: s.durable, rostersFrom: s.rostersFrom, lastRosters: map[uint32]*roster{}}
	s.flushMu.Unlock()
	s.mu.Lock()
	for _, seg := range s.segments {
		if seg.number > m.durable.number() || slices.Contains(without, seg) {
			continue
		}
		if m.segments = append(m.segments, seg.number); seg.lastRoster != nil {
			m.lastRosters[seg.number] = seg.lastRoster
		}
	}
	s.mu.Unlock()
	return s.dir.withRoom(func() error {
		return s.dir.replace(manifestName, func(w io.Writer) error {
			_, err := w.Write(slices.Repeat(m.encode(s.tune.sector), 2))
			return err
		})
	})
}

// storedManifest is the two halves of the manifest's file, and the failure to read each. In format 1 they are one copy.
type storedManifest struct {
	halves [2][]byte
	errs   [2]error
}

func (d *directory) readManifest() (stored storedManifest, err error) {
	info, err := d.stat(manifestName)
	if err != nil || info.Size == 0 {
		return stored, err
	}
	f, err := d.files.Open(manifestName, false)
	if err != nil {
		return stored, err
	}
	defer f.Close()
	half := (min(info.Size, maxManifestSize) + 1) / 2
	for i := range stored.halves {
		stored.halves[i], stored.errs[i] = io.ReadAll(io.NewSectionReader(f, int64(i)*half, half))
	}
	return stored, nil
}

// decode returns the manifest, and whether its file is as a writer of this format leaves it. A first copy that claims a
// newer format is believed unless the second is intact and isNewer denies it.
func (stored storedManifest) decode(isNewer func() bool) (m manifest, sound bool, err error) {
	first, firstErr := decodeManifest(stored.halves[0])
	second, secondErr := decodeManifest(stored.halves[1])
	switch {
	case firstErr == nil:
		return first, secondErr == nil, nil
	case secondErr == nil && (errors.Is(firstErr, device.ErrCorrupt) || !isNewer()):
		return second, false, nil
	}
	m, err = decodeManifest(slices.Concat(stored.halves[:]...))
	if errors.Is(err, device.ErrCorrupt) {
		err = cmp.Or(stored.errs[0], stored.errs[1], err)
	}
	return m, false, err
}
