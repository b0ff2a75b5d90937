package pack

import (
	"errors"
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
