package fusefs

import (
	"math/rand/v2"
	"testing"
)

// fetch notes a request for each of the blocks, and returns the blocks that are to be dropped.
func fetch(t *testing.T, table *streams, blocks ...int64) (dropped []int64) {
	t.Helper()
	fetched := map[int64]bool{}
	for _, block := range blocks {
		fetched[block] = true
		behind, _ := table.note(pageRange{7, block * maxRequest, (block + 1) * maxRequest})
		for at := behind.start; at < behind.end; at += maxRequest {
			if !fetched[at/maxRequest] || at > block*maxRequest-4*readAhead {
				t.Fatalf("block %d is dropped at the fetch of %d", at/maxRequest, block)
			}
			delete(fetched, at/maxRequest)
			dropped = append(dropped, at/maxRequest)
		}
	}
	return dropped
}

func blocks(from, to int64) (all []int64) {
	for ; from < to; from++ {
		all = append(all, from)
	}
	return all
}

func TestWhatAStreamDrops(t *testing.T) {
	const length, tail = 200, (streamLag + 2*streamStep) / maxRequest
	swapped, shuffled := blocks(0, length), blocks(0, length)
	for i := 1; i+1 < length; i += 3 {
		swapped[i], swapped[i+1] = swapped[i+1], swapped[i]
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(length, func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	for name, c := range map[string]struct {
		blocks      []int64
		least, most int
	}{
		"in order":               {blocks(0, length), length - tail, length},
		"from the middle":        {blocks(1000, 1000+length), length - tail, length},
		"overtaking":             {swapped, length - tail, length},
		"around a cached block":  {append(blocks(0, length/2), blocks(length/2+1, length)...), length - 3*tail, length},
		"at random":              {shuffled, 0, 0},
		"shorter than the lag":   {blocks(0, streamLag/maxRequest), 0, 0},
		"and then a second time": {append(blocks(0, length/2), blocks(0, length)...), length/2 - tail, length / 2},
	} {
		if n := len(fetch(t, new(streams), c.blocks...)); n < c.least || n > c.most {
			t.Errorf("%s: %d blocks are dropped, and not %d to %d", name, n, c.least, c.most)
		}
	}
}

func TestFewStreamsAreRemembered(t *testing.T) {
	var table streams
	for ino := range uint64(3 * maxStreams) {
		if table.keep(ino); len(table.files) > maxStreams {
			t.Fatalf("%d files are remembered", len(table.files))
		}
	}
}
