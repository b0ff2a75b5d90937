package valuelog

import (
	"bytes"
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kvrangedb/kvr/device"
)

// Neighbours are read together, wherever each is: in the file, on its way there, or in the buffer.
func TestReadsSpanTheBuffers(t *testing.T) {
	l, err := Open(vfs.NewMem(), "log", 1<<30)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	valueOf := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 300_000) }
	for count := 1; count <= 12; count++ {
		p, err := l.Append([]byte("key"), valueOf(count))
		if err != nil {
			t.Fatal(err)
		}
		rest, err := l.Read(Pointer{Segment: p.Segment, Length: p.Offset + p.Length}, nil)
		for i := 1; i <= count; i++ {
			var value []byte
			if err == nil {
				_, value, rest, err = Parse(rest)
			}
			if err != nil || !bytes.Equal(value, valueOf(i)) {
				t.Fatalf("entry %d of %d is wrong: %v", i, count, err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(make([]byte, headerSize))
	f.Add(bytes.Repeat([]byte{0xff}, 20))
	f.Fuzz(func(t *testing.T, data []byte) {
		key, value, rest, err := Parse(data)
		if err == nil && headerSize+len(key)+len(value)+len(rest) != len(data) || err != nil && !errors.Is(err, device.ErrCorrupt) {
			t.Errorf("parts of %d, %d and %d bytes: %v", len(key), len(value), len(rest), err)
		}
	})
}
