package pack

import (
	"errors"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

func TestADamagedLengthIsNotTakenForAnUnfinishedEntry(t *testing.T) {
	raw := AppendEntry(nil, Put, 0, []byte("key"), []byte("value"), nil)
	raw[bodyOffset+1] |= 0x40
	a := Assembler{Span: 100}
	err := a.Add(record.ID{Kind: record.Log}, &Record{Form: Plain, Payload: raw}, func(Survivor) error { return nil })
	if !errors.Is(err, device.ErrCorrupt) || a.Midway() {
		t.Errorf("got %v, and midway is %v", err, a.Midway())
	}
}

type records []Sealed

func (r *records) Open(_ record.ID, size int) []byte { return make([]byte, size) }

func (r *records) Seal(s Sealed) {
	Finish(s.Value, s.ID, s.Form, 0)
	*r = append(*r, s)
}

func TestDamageToALongEntryIsReportedUnderItsFirstPack(t *testing.T) {
	layout, first := Layout{PackSize: 128, Span: 143}, record.ID{Kind: record.Log, Epoch: 1}
	var e Entry
	e.Parse(AppendEntry(nil, Put, 0, []byte("key"), make([]byte, 400), nil))
	const lengthsEnd = 8 // of the entry's key and value
	for bit := range 8 * lengthsEnd {
		var packs records
		NewWriter(layout, first, &packs).Append(&e, Put, true)
		packs[0].Value[HeaderSize+bit/8] ^= 1 << (bit % 8)
		assembler := Assembler{Span: layout.Span}
		var err error
		for i := 0; i < len(packs) && err == nil; i++ {
			r, _ := ParseRecord(packs[i].Value, packs[i].ID)
			err = assembler.Add(packs[i].ID, &r, func(Survivor) error { return nil })
		}
		if err == nil || !strings.Contains(err.Error(), first.String()+" ") {
			t.Errorf("with bit %d flipped: %v", bit, err)
		}
	}
}
