package segstore

import (
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
)

// The manifest, the receipt and a segment's header share an envelope: magic, version, seed, a body, and a checksum.
const (
	firstVersion  = 1
	formatVersion = 2
	preambleSize  = 8 + 4 + 8
	envelopeSize  = preambleSize + 8

	manifestMagic   = "simkvMAN"
	receiptMagic    = "simkvMRK"
	segmentMagic    = "simkvSEG"
	checkpointMagic = "simkvCKP"
)

type envelope struct {
	version uint32
	seed    uint64
	body    []byte
}

func preamble(magic string, version uint32, seed uint64) []byte {
	return le.AppendUint64(le.AppendUint32([]byte(magic), version), seed)
}

func (e envelope) wrap(magic string) []byte {
	b := append(preamble(magic, e.version, e.seed), e.body...)
	return le.AppendUint64(b, xxh3.Hash(b))
}

// unwrap looks at the version before the checksum, which a newer format may define otherwise.
func unwrap(magic string, b []byte) (envelope, error) {
	if len(b) < len(magic)+4 || string(b[:len(magic)]) != magic {
		return envelope{}, device.ErrCorrupt
	}
	version := le.Uint32(b[len(magic):])
	if version > formatVersion {
		return envelope{}, fmt.Errorf("%w: its format is version %d, and this program reads up to %d",
			device.ErrIncompatible, version, formatVersion)
	}
	end := len(b) - 8
	if version < firstVersion || len(b) < envelopeSize || xxh3.Hash(b[:end]) != le.Uint64(b[end:]) {
		return envelope{}, device.ErrCorrupt
	}
	return envelope{version, le.Uint64(b[preambleSize-8:]), b[preambleSize:end]}, nil
}

func encodeSegmentHeader(version uint32, seed uint64, number uint32) []byte {
	return envelope{version, seed, le.AppendUint32(nil, number)}.wrap(segmentMagic)
}

func (p position) valid() bool {
	return p == 0 || p.number() > 0 && p.offset() >= segmentHeaderSize && p.offset() < maxSegmentSize && p.offset()%alignment == 0
}
