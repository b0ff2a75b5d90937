package pack

import (
	"bytes"
	"runtime"
	"strconv"
	"testing"
)

func TestAListGrowsWithoutCopiesAndKeepsItsMemory(t *testing.T) {
	const size = 24 << 20
	value := make([]byte, 3*pieceSize)
	for _, lengths := range [][]int{{100}, {600 << 10}, {0, len(value), 7, 20_000}} {
		var l List
		count := 0
		fill := func() (allocated int) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			l.Reset()
			for key := make([]byte, 0, 16); l.Size() < size; count++ {
				l.Append(Put, 0, strconv.AppendInt(key, int64(count), 10), value[:lengths[count%len(lengths)]], nil)
			}
			runtime.ReadMemStats(&after)
			return int(after.TotalAlloc - before.TotalAlloc)
		}
		first := fill()
		count = 0
		if second := fill(); first > l.Size()*3/2 || second > pieceSize {
			t.Errorf("%d bytes in values of %v took %d, and then %d more", l.Size(), lengths, first, second)
		}
		e, newest := l.Walk(), new(Entry)
		for e.Next() {
			if string(e.Key) != strconv.Itoa(e.Number) || len(e.Value) != lengths[e.Number%len(lengths)] {
				t.Fatalf("entry %d has key %s, and a value of %d bytes", e.Number, e.Key, len(e.Value))
			}
		}
		if l.Newest(newest); e.Number != count-1 || !bytes.Equal(newest.Raw, e.Raw) {
			t.Errorf("of %d entries, a walk ends at number %d, and the newest is %s", count, e.Number, newest.Key)
		}
	}
}
