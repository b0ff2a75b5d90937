package pack

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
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
	farthest := record.ID{Kind: record.Cold, Store: record.MaxStore, Epoch: math.MaxUint32, Number: math.MaxUint64}
	tag := []byte("tag")
	for _, r := range []Reference{
		{Place: InPack, Pointer: Pointer{farthest, 2 * MaxPackSize, maxLength, maxLength, true}, Tag: tag},
		{Place: InPack, Pointer: Pointer{ID: firstPack, Length: 8}},
		{Place: AtHome, Pointer: Pointer{Length: 4000}, Tag: tag},
		{Place: AtHome, Pointer: Pointer{Length: 4000, Size: 9000}},
		{Place: InIndex, Value: []byte("value")},
		{Place: InIndex, Value: []byte("value"), Tag: tag},
	} {
		var e index.Entry
		var again Reference
		r.Put(&e, nil)
		again.Parse(&e)
		if !sameReference(r, again) || len(e.Payload) > MaxPayload+len(r.Tag)+len(r.Value) {
			f.Fatalf("%+v became %x, and then %+v", r, e.Payload, again)
		}
		f.Add(e.Payload, uint8(e.Flags))
	}
	f.Add(bytes.Repeat([]byte{0xFF}, 12), uint8(0))
	f.Add([]byte{1, 1, 2, 3, 4}, uint8(0))
	f.Fuzz(func(t *testing.T, payload []byte, flags uint8) {
		var r, again Reference
		e := index.Entry{Payload: payload, Flags: index.Flags(flags)}
		r.Parse(&e)
		if r.Place == Nowhere || len(r.Tag) > math.MaxUint8 {
			return
		}
		r.Put(&e, nil)
		again.Parse(&e)
		if !sameReference(r, again) || max(r.Length, r.Size) > maxLength {
			t.Fatalf("got %+v, and then %+v", r, again)
		}
	})
}

func sameReference(a, b Reference) bool {
	return a.Place == b.Place && a.Pointer == b.Pointer && bytes.Equal(a.Tag, b.Tag) && bytes.Equal(a.Value, b.Value)
}
