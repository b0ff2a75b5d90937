package lsm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/internal/index"
)

func entriesOf(blocks ...block) (entries []index.Entry) {
	for _, b := range blocks {
		for i := range b.len() {
			var e index.Entry
			b.entry(i, &e)
			entries = append(entries, e)
		}
	}
	return entries
}

func identical(a, b index.Entry) bool { return sameEntry(a, b) && a.Flags == b.Flags }

// checkBlocks wants entries back from the blocks that they make, in each way that there is to read those.
func checkBlocks(t *testing.T, entries []index.Entry, blockSize int) {
	t.Helper()
	builder := blockBuilder{blockSize: blockSize}
	for i := range entries {
		builder.add(&entries[i])
	}
	blocks := builder.finish()
	for _, b := range blocks {
		if shared := u16(b, 4); !b.wellFormed(b.len()) || b.len() > 1 && len(b) > max(blockSize, shared+blockSize/2) {
			t.Fatalf("a block of %d entries and %d bytes is malformed, or too large", b.len(), len(b))
		}
	}
	var reader runReader
	reader.reset(nil, []*run{residentRun(blocks)}, nil)
	read := make([]index.Entry, len(entries))
	for i := range entries {
		at, other := place{pos: uint32(i)}, entries[(i+1)%len(entries)].Key
		reader.read(at, &read[i])
		for _, key := range [][]byte{entries[i].Key, other, other[:len(other)/2]} {
			if got, want := reader.compare(at, key), bytes.Compare(entries[i].Key, key); got != want {
				t.Fatalf("%q compares to %q as %d", entries[i].Key, key, got)
			}
		}
	}
	for i := 0; i < len(entries); i += segmentKeys / 2 {
		s := segment{binary.LittleEndian.AppendUint32(nil, uint32(i)), nil, consecutive[:min(segmentKeys, len(entries)-i)]}
		reader.read(s.place(0), &read[i])
		reader.readOn(&s, 0, 1, read[i+1:])
	}
	// The reader's keys are looked at last, since they must outlive its moves.
	if !slices.EqualFunc(entriesOf(blocks...), entries, identical) || !slices.EqualFunc(read, entries, identical) {
		t.Fatal("the blocks do not give their entries back")
	}
}

func TestBlocksGiveTheirEntriesBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		// Each trait is constant, varies a little, or varies much.
		vary := func() func() int {
			least, spread := random.IntN(20), []int{1, 3, 700}[random.IntN(3)]
			return func() int { return least + random.IntN(spread) }
		}
		prefixLen, suffixLen, payloadLen, flags := vary()(), vary(), vary(), 1+random.IntN(2)*int(index.StoredFlags)
		batch := map[string]index.Entry{}
		for range 1 + random.IntN(400) {
			key := fmt.Appendf(nil, "%0*d/%0*d", prefixLen, random.IntN(3), suffixLen(), random.IntN(1000))
			payload := bytes.Repeat(key[len(key)-1:], payloadLen())
			batch[string(key)] = index.Entry{Key: key, Payload: payload, Flags: index.Flags(random.IntN(flags)) & index.StoredFlags}
		}
		checkBlocks(t, inOrder(batch), []int{128, 1024, 32 << 10}[random.IntN(3)])
	}
}
