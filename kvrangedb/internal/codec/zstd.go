package codec

import (
	"encoding/binary"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// zstdWindow is how far back a match may lie. An encoder holds about twice that.
const zstdWindow = 256 << 10

var zstdLevels = [...]zstd.EncoderLevel{Strong: zstd.SpeedFastest, Strongest: zstd.SpeedBetterCompression}

// zstdPools makes coders only when they are needed, and lets the collector take idle ones. None has a goroutine.
type zstdPools struct {
	encoders [len(zstdLevels)]sync.Pool
	decoders sync.Pool
}

func (z *zstdPools) compress(dst, value []byte, effort Effort) []byte {
	encoder, ok := z.encoders[effort].Get().(*zstd.Encoder)
	if !ok {
		// Only a bad option is an error. An entry has its own checksum.
		encoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstdLevels[effort]), zstd.WithEncoderCRC(false),
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
	}
	defer z.encoders[effort].Put(encoder)
	return append(encoder.EncodeAll(value, binary.AppendUvarint(dst, uint64(len(value)))), methodZstd)
}

// decompress fails rather than grow value.
func (z *zstdPools) decompress(value, frame []byte) ([]byte, error) {
	decoder, ok := z.decoders.Get().(*zstd.Decoder)
	if !ok {
		decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true),
			zstd.WithDecoderMaxMemory(MaxSize))
	}
	defer z.decoders.Put(decoder)
	got, err := decoder.DecodeAll(frame, value[:0])
	if len(got) > 0 && len(got) == len(value) && &got[0] != &value[0] {
		copy(value, got) // the decoder wanted slack behind the last block
	}
	return got, err
}
