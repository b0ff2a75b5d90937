package pack

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/record"
)

// onePack is a sink that takes one record.
type onePack struct{ value []byte }

func (p *onePack) Open(_ record.ID, size int) []byte { return make([]byte, size) }

func (p *onePack) Seal(r Sealed) {
	Finish(r.Value, r.ID, r.Form, 0)
	p.value = r.Value
}

func TestOneDamagedByteCostsSiftOneEntry(t *testing.T) {
	const entries = 8
	id, sink := record.ID{Kind: record.Log, Epoch: 1}, new(onePack)
	writer := NewWriter(Layout{PackSize: 4096, Span: 8192}, id, sink)
	for i := range entries {
		var e Entry
		e.Parse(AppendEntry(nil, Put, 0, fmt.Append(nil, "key", i), fmt.Append(nil, "value", i), nil))
		writer.Append(&e, Put, true)
	}
	writer.Seal()
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		t.Fatal(err)
	}
	sift := func(value []byte) Sifted {
		if err := dev.Store(id.Key(), value); err != nil {
			t.Fatal(err)
		}
		sifted, err := Sift(dev, id)
		if err != nil {
			t.Fatal(err)
		}
		return sifted[0]
	}
	sound := sift(sink.value)
	if len(sound.Entries) != entries || len(sound.Faults) > 0 {
		t.Fatalf("a sound pack gives %+v", sound)
	}
	for form, value := range map[Form][]byte{Plain: sink.value, Trimmed: AppendTrimmed(nil, id, 0, sound.Entries)} {
		for at := range value {
			// The form and the length of the table say where a trimmed pack's entries are.
			if form == Trimmed && (at == formOffset || at == HeaderSize || at == HeaderSize+1) {
				continue
			}
			damaged := slices.Clone(value)
			damaged[at] ^= 0x55
			got := sift(damaged)
			isWrong := func(e Survivor) bool { return !bytes.Equal(e.Key[len("key"):], e.Value[len("value"):]) }
			if len(got.Entries) < entries-1 || len(got.Faults) == 0 || got.Absent() || slices.ContainsFunc(got.Entries, isWrong) {
				t.Errorf("form %d, byte %d: %d entries, and the faults %v", form, at, len(got.Entries), got.Faults)
			}
		}
	}
}
