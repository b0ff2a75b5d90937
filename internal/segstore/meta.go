package segstore

import (
	"fmt"
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

// The manifest, the receipt and a segment's header share an envelope: magic, version, seed, a body, and a checksum.
const (
	formatVersion = 1
	preambleSize  = 8 + 4 + 8
	envelopeSize  = preambleSize + 8

	manifestMagic   = "simkvMAN"
	receiptMagic    = "simkvMRK"
	segmentMagic    = "simkvSEG"
	checkpointMagic = "simkvCKP"

	maxManifestSize = envelopeSize + 8 + 4<<16
	receiptSize     = envelopeSize + 8
)

func preamble(magic string, seed uint64) []byte {
	return le.AppendUint64(le.AppendUint32([]byte(magic), formatVersion), seed)
}

func wrap(magic string, seed uint64, body []byte) []byte {
	b := append(preamble(magic, seed), body...)
	return le.AppendUint64(b, xxh3.Hash(b))
}

// unwrap looks at the version before the checksum, which a newer format may define otherwise.
func unwrap(magic string, b []byte) (seed uint64, body []byte, err error) {
	if len(b) < len(magic)+4 || string(b[:len(magic)]) != magic {
		return 0, nil, device.ErrCorrupt
	}
	if version := le.Uint32(b[len(magic):]); version > formatVersion {
		return 0, nil, fmt.Errorf("%w: its format is version %d, and this program reads %d", device.ErrIncompatible, version, formatVersion)
	}
	end := len(b) - 8
	if len(b) < envelopeSize || xxh3.Hash(b[:end]) != le.Uint64(b[end:]) {
		return 0, nil, device.ErrCorrupt
	}
	return le.Uint64(b[preambleSize-8:]), b[preambleSize:end], nil
}

func encodeSegmentHeader(seed uint64, number uint32) []byte {
	return wrap(segmentMagic, seed, le.AppendUint32(nil, number))
}

// manifest tells a segment that was reclaimed from one that is missing. Up to the segment of durable, the log is
// exactly those that it lists; after that, none was ever removed.
type manifest struct {
	seed     uint64
	durable  position
	segments []uint32 // ascending
}

func (m manifest) encode() []byte {
	body := le.AppendUint64(nil, uint64(m.durable))
	for _, number := range m.segments {
		body = le.AppendUint32(body, number)
	}
	return wrap(manifestMagic, m.seed, body)
}

func decodeManifest(b []byte) (m manifest, err error) {
	seed, body, err := unwrap(manifestMagic, b)
	if err != nil {
		return m, err
	}
	if len(body) < 8 || len(body)%4 != 0 {
		return m, device.ErrCorrupt
	}
	m.seed, m.durable = seed, position(le.Uint64(body))
	previous := uint32(0)
	for field := range slices.Chunk(body[8:], 4) {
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

func (p position) valid() bool {
	return p == 0 || p.number() > 0 && p.offset() >= segmentHeaderSize && p.offset() < maxSegmentSize && p.offset()%alignment == 0
}

// writeManifest lists the flushed segments, less the given ones.
func (s *Store) writeManifest(without []*segment) error {
	s.flushMu.Lock()
	m := manifest{seed: s.seed, durable: s.durable}
	s.flushMu.Unlock()
	s.mu.Lock()
	for _, seg := range s.segments {
		if seg.number <= m.durable.number() && !slices.Contains(without, seg) {
			m.segments = append(m.segments, seg.number)
		}
	}
	s.mu.Unlock()
	return s.dir.withRoom(func() error {
		return s.dir.replace(manifestName, func(w io.Writer) error {
			_, err := w.Write(m.encode())
			return err
		})
	})
}

// writeReceipt notes how far the log is durable, by which recovery tells damage from a torn tail. It needs flushMu.
// The receipt is seldom synced and may fail, since one that lags only makes recovery trust less.
func (s *Store) writeReceipt() {
	s.receiptWritten = true
	if s.dir.writeReceipt(wrap(receiptMagic, s.seed, le.AppendUint64(nil, uint64(s.durable)))) == nil {
		_ = s.advanceMilestone() // or else the next flush does
	}
}

// decodeReceipt returns 0 for a receipt that is damaged or another store's.
func decodeReceipt(b []byte, seed uint64) position {
	found, body, err := unwrap(receiptMagic, b)
	if err != nil || found != seed || len(body) != 8 || !position(le.Uint64(body)).valid() {
		return 0
	}
	return position(le.Uint64(body))
}
