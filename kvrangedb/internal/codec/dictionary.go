package codec

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"

	"github.com/klauspost/compress/huff0"
	"github.com/klauspost/compress/s2"
	"github.com/zeebo/xxh3"
)

// ID names a dictionary among all on a device. It is a hash of the dictionary, so that one which takes the name of
// a lost one is not mistaken for it. 0 is none.
type ID uint16

// MaxID is the highest.
const MaxID = 1<<14 - 1

// MaxSmall is the longest value that is compressed with a dictionary.
const MaxSmall = 4 << 10

// maxSmallBlock is above the length of any S2 block of such a value.
const maxSmallBlock = MaxSmall + 64

// Dictionary is text for S2's matches to point into, and a Huffman table for S2's output. It is safe for many goroutines.
//
//	dictionary = salt (u8) | Huffman table | text
type Dictionary struct {
	stored  []byte
	id      ID
	text    *s2.Dict
	table   *huff0.Scratch
	decoder *huff0.Decoder

	// Of *huff0.Scratch, and of *[maxSmallBlock]byte.
	encoders, blocks sync.Pool
}

// ParseDictionary is the inverse of Bytes. It keeps stored.
func ParseDictionary(stored []byte) (*Dictionary, error) {
	malformed := errors.New("is not a dictionary")
	if len(stored) == 0 {
		return nil, malformed
	}
	table, text, err := huff0.ReadTable(stored[1:], nil)
	if err != nil || len(text) < s2.MinDictSize || len(text) > s2.MaxDictSize {
		return nil, malformed
	}
	return &Dictionary{
		stored: stored, id: ID(xxh3.Hash(stored)%MaxID + 1), text: s2.MakeDict(text, nil), table: table, decoder: table.Decoder(),
	}, nil
}

// Bytes returns the dictionary's stored form.
func (d *Dictionary) Bytes() []byte { return d.stored }

// ID returns its name.
func (d *Dictionary) ID() ID { return d.id }

// Renamed returns the same dictionary with the next salt, and so most likely another ID.
func (d *Dictionary) Renamed() *Dictionary {
	stored := slices.Clone(d.stored)
	stored[0]++
	renamed, _ := ParseDictionary(stored) // any salt is valid
	return renamed
}

func (d *Dictionary) compress(dst, value []byte) []byte {
	out := appendBlock(dst, value, d.text.Encode)
	_, sizeLength := binary.Uvarint(out[len(dst):])
	start, method := len(dst)+sizeLength, withDictionary|byte(d.id>>8)

	encoder, ok := d.encoders.Get().(*huff0.Scratch)
	if !ok {
		encoder = &huff0.Scratch{Reuse: huff0.ReusePolicyMust}
		encoder.TransferCTable(d.table)
	}
	// An error means that the table does not make the stream shorter.
	if coded, _, err := huff0.Compress1X(out[start:], encoder); err == nil {
		out, method = append(out[:start], coded...), method|withHuffman
	}
	d.encoders.Put(encoder)
	return append(out, byte(d.id), method)
}

func (d *Dictionary) decompress(value, compressed []byte, h *Header) ([]byte, error) {
	if h.method&withHuffman == 0 {
		return d.text.Decode(value, compressed[:h.end])
	}
	block, ok := d.blocks.Get().(*[maxSmallBlock]byte)
	if !ok {
		block = new([maxSmallBlock]byte)
	}
	defer d.blocks.Put(block)
	copy(block[:], compressed[:h.start])
	stream, err := d.decoder.Decompress1X(block[h.start:h.start], compressed[h.start:h.end])
	if err != nil {
		return nil, err
	}
	return d.text.Decode(value, block[:h.start+len(stream)])
}
