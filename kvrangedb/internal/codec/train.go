package codec

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/klauspost/compress/huff0"
	"github.com/klauspost/compress/s2"
)

// Training follows Liao, Petri, Moffat and Wirth, "Effective Construction of Relative Lempel-Ziv Dictionaries": take
// the pieces of the samples whose short strings are most common, and count each string once. The compression library
// has a trainer too, but its result differs from run to run, and left JSON events a fifth longer.

const (
	// gramSize is the length of the strings that are counted.
	gramSize = 8
	// pieceSize is the most that one sample adds at a time. Long pieces keep a record's layout, which S2 matches cheaply.
	pieceSize = 256
	// A string must be more frequent than this, as so many may share a counter by chance.
	chance = 2
	// passes bounds how often a sample is looked at.
	passes = 4
)

// Train makes a dictionary for values like the samples, with about so many bytes of text at most. The same samples
// always give the same one.
func Train(samples [][]byte, textSize int) (*Dictionary, error) {
	text := choosePieces(samples, min(textSize, s2.MaxDictSize-pieceSize))
	// Values with no strings in common, such as hexadecimal hashes, still gain by the table.
	text = append(make([]byte, max(0, s2.MinDictSize-len(text))), text...)

	var counts [256]uint32
	for i := range counts {
		counts[i] = 1 // every byte needs a code
	}
	matcher := s2.MakeDict(text, nil)
	var block []byte
	for _, sample := range samples {
		block = appendBlock(block[:0], sample, matcher.Encode)
		for _, b := range block {
			counts[b]++
		}
	}
	var table huff0.Scratch
	if err := table.BuildCTable(&counts); err != nil {
		return nil, err
	}
	const salt = 0
	stored, err := table.AppendTable([]byte{salt})
	if err != nil {
		return nil, err
	}
	return ParseDictionary(append(stored, text...))
}

// choosePieces deals the samples into groups, and takes the best piece of each group in turn.
func choosePieces(samples [][]byte, textSize int) []byte {
	grams, groups := countGrams(samples), max(1, textSize/pieceSize)
	var pieces [][]byte
	for turn, size := 0, 0; size < textSize && turn < passes*groups; turn++ {
		var best []byte
		bestScore := 0
		for i := turn % groups; i < len(samples); i += groups {
			if piece, score := grams.bestPiece(samples[i]); score > bestScore {
				best, bestScore = piece, score
			}
		}
		for i := 0; i+gramSize <= len(best); i++ {
			*grams.counter(best[i:]) = 0
		}
		pieces, size = append(pieces, best), size+len(best)
	}
	// A match near the end has a short offset.
	slices.Reverse(pieces)
	return slices.Concat(pieces...)
}

// gramCounts counts strings by their hashes.
type gramCounts struct {
	counters []uint16
	shift    int
}

func countGrams(samples [][]byte) gramCounts {
	total := 0
	for _, sample := range samples {
		total += len(sample)
	}
	width := bits.Len(uint(total)) + 1
	g := gramCounts{counters: make([]uint16, 1<<width), shift: 64 - width}
	for _, sample := range samples {
		for i := 0; i+gramSize <= len(sample); i++ {
			// A run of one byte must not outweigh what many samples share.
			if counter := g.counter(sample[i:]); int(*counter) < min(len(samples), 1<<16-1) {
				*counter++
			}
		}
	}
	return g
}

func (g gramCounts) counter(gram []byte) *uint16 {
	return &g.counters[binary.LittleEndian.Uint64(gram)*0x9E3779B97F4A7C15>>g.shift]
}

func (g gramCounts) worth(gram []byte) int { return max(0, int(*g.counter(gram))-chance) }

func (g gramCounts) bestPiece(sample []byte) (best []byte, bestScore int) {
	score := 0
	for end := gramSize; end <= len(sample); end++ {
		score += g.worth(sample[end-gramSize:])
		start := max(0, end-pieceSize)
		if start > 0 {
			score -= g.worth(sample[start-1:])
		}
		if score > bestScore {
			best, bestScore = sample[start:end], score
		}
	}
	return best, bestScore
}
