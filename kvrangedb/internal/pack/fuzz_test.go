package pack

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

var (
	testLayout = Layout{PackSize: 64, Span: 100}
	firstPack  = record.ID{Kind: record.Log, Epoch: 1}
)

type collector struct{ values [][]byte }

func (c *collector) Open(_ record.ID, size int) []byte { return make([]byte, size) }

func (c *collector) Seal(s Sealed) {
	Finish(s.Value, s.ID, s.Form, 0)
	c.values = append(c.values, s.Value)
}

func newEntry(key string, size int, tag string) *Entry {
	e := new(Entry)
	e.Parse(AppendEntry(nil, Put, 0, []byte(key), bytes.Repeat([]byte{'v'}, size), []byte(tag)))
	return e
}

func packed(entries ...*Entry) [][]byte {
	var c collector
	w := NewWriter(testLayout, firstPack, &c)
	for _, e := range entries {
		w.Append(e, Put, true)
	}
	w.Seal()
	return c.values
}

// assemble returns the entries of consecutive records.
func assemble(values ...[]byte) (entries []Survivor, err error) {
	var a Assembler
	for i, value := range values {
		id := firstPack.Plus(uint64(i))
		r, err := ParseRecord(slices.Clone(value), id)
		if err == nil {
			err = a.Add(id, &r, func(s Survivor) error {
				entries = append(entries, s)
				return nil
			})
		}
		if err != nil {
			return entries, err
		}
	}
	return entries, nil
}

// restamp makes a record's header agree with whatever follows it, so that a fuzzer gets past that.
func restamp(value []byte, id record.ID) []byte {
	value = slices.Clone(value)
	if _, payload, ok := split(value); ok {
		finish(value[:len(value)-len(payload)], id, Form(value[formOffset]), len(payload), 0)
	}
	return value
}

func FuzzRecords(f *testing.F) {
	plain, long := packed(newEntry("a", 0, ""), newEntry("b", 9, "tag"), newEntry("c", 20, ""), newEntry("d", 60, "")), packed(newEntry("long", 150, ""))
	survivors, err := assemble(plain[0])
	if err != nil {
		f.Fatal(err)
	}
	f.Add(plain[0], plain[1], uint32(0), uint32(8))
	f.Add(long[0], long[1], uint32(0), uint32(162))
	f.Add(long[1], long[0], uint32(math.MaxUint32), uint32(maxLength))
	f.Add(AppendTrimmed(nil, firstPack, 0, survivors[1:]), plain[1], survivors[2].From.Offset, survivors[2].From.Length)
	f.Fuzz(func(t *testing.T, first, second []byte, offset, length uint32) {
		for _, values := range [][][]byte{{first, second}, {restamp(first, firstPack), restamp(second, firstPack.Plus(1))}} {
			entries, err := assemble(values...)
			if err != nil && !errors.Is(err, device.ErrCorrupt) {
				t.Fatal(err)
			}
			for _, e := range entries {
				if len(e.Raw) != int(e.From.Length) || len(e.Raw) < MinFraming+len(e.Key)+len(e.Value)+len(e.Tag) {
					t.Fatalf("an entry is %+v", e)
				}
			}
		}
		// A read goes by its pointer, and checks the entry alone.
		p := Pointer{ID: firstPack, Offset: offset, Length: 1 + length%maxLength}
		raw, err := testLayout.Part(first, p, 0)
		if err == nil {
			err = new(Entry).Verify(slices.Clone(raw), p)
		}
		if err != nil && !errors.Is(err, device.ErrCorrupt) {
			t.Fatal(err)
		}
	})
}

func FuzzHome(f *testing.F) {
	id := HomeID(0, 1, []byte("key"))
	f.Add(AppendHome(nil, id, Stamp{3, 1 << 40}, newEntry("key", 30, "tag")))
	f.Add(AppendHome(nil, id, Stamp{}, newEntry("key", 0, "")))
	f.Add(AppendHome(nil, id.Plus(1), Stamp{}, newEntry("key", 5, "")))
	f.Add(make([]byte, StampSize))
	f.Fuzz(func(t *testing.T, home []byte) {
		var e Entry
		stamp, err := e.VerifyHome(slices.Clone(home), id)
		if !errors.Is(err, device.ErrCorrupt) && (err != nil || !bytes.Equal(AppendHome(nil, id, stamp, &e), home)) {
			t.Fatalf("got %+v, %+v, %v", e, stamp, err)
		}
	})
}

func FuzzPayloads(f *testing.F) {
	largest := Pointer{record.ID{Kind: record.Cold, Store: record.MaxStore, Epoch: math.MaxUint32, Number: math.MaxUint64}, 2 * MaxPackSize, maxLength, true}
	if n := len(largest.AppendPayload(nil, nil)); n > MaxPayload {
		f.Fatalf("a payload has %d bytes", n)
	}
	f.Add(largest.AppendPayload(nil, []byte("tag")))
	f.Add((&Pointer{ID: firstPack, Length: 8}).AppendPayload(nil, nil))
	f.Add(AppendHomePayload(nil, 4000, []byte("tag")))
	f.Add(bytes.Repeat([]byte{0xFF}, 12))
	f.Fuzz(func(t *testing.T, payload []byte) {
		var p, again Pointer
		tag := p.ParsePayload(payload)
		if p.Length > 0 && (!bytes.Equal(again.ParsePayload(p.AppendPayload(nil, tag)), tag) || again != p) || p.Length > maxLength {
			t.Fatalf("got %+v, and then %+v", p, again)
		}
		length, tag := ParseHomePayload(payload)
		if n, tagAgain := ParseHomePayload(AppendHomePayload(nil, length, tag)); n != length || !bytes.Equal(tag, tagAgain) || n > maxLength {
			t.Fatalf("got %d, and then %d", length, n)
		}
	})
}
