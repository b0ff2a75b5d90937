package pack

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
)

// spoilt returns b itself, then each of its prefixes, then b with each of its bits flipped.
func spoilt(b []byte) [][]byte {
	all := [][]byte{b}
	for i := range b {
		all = append(all, b[:i])
		for bit := range 8 {
			flipped := bytes.Clone(b)
			flipped[i] ^= 1 << bit
			all = append(all, flipped)
		}
	}
	return all
}

func TestTheUsualPointerParsesAsAnyDoes(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	below := func(bits int) uint32 { return r.Uint32() >> (32 - r.IntN(bits+1)) }
	for range 500 {
		id := record.ID{Kind: record.Log + record.Kind(r.IntN(2)), Epoch: below(20), Number: uint64(below(28))}
		made := Reference{Place: InPack, Tag: make([]byte, r.IntN(3))}
		made.Pointer = Pointer{ID: id, Offset: below(16), Length: 1 + below(24), Size: below(24), Away: r.IntN(2) == 0}
		payload, flags := made.Append(nil)
		for i, payload := range spoilt(payload) {
			e := index.Entry{Payload: payload, Flags: flags}
			var quick Pointer
			var general Reference
			general.Parse(&e)
			if ok := quick.ParseUsual(&e); ok && (general.Place != InPack || quick != general.Pointer) || !ok && i == 0 {
				t.Fatalf("%x gives %v, %+v; want %+v", payload, ok, quick, general)
			}
		}
	}
}

func TestTheUsualEntryIsCheckedAsAnyIs(t *testing.T) {
	layout, key := Layout{PackSize: 4096, Span: 8192}, []byte("key")
	for _, tag := range []string{"", "tag"} {
		for _, size := range []int{0, 20, 200} {
			raw := AppendEntry(nil, Put, 0, key, make([]byte, size), []byte(tag))
			p := Pointer{ID: record.ID{Kind: record.Cold, Epoch: 1, Number: 7}, Offset: 3, Length: uint32(len(raw))}
			place(raw, raw[kindOffset], salt(p.ID, p.Offset, raw[kindOffset]))
			stored := append(make([]byte, HeaderSize+p.Offset), raw...)
			Finish(stored, p.ID, Plain, 0)
			for i, stored := range spoilt(stored) {
				var quick, general Entry
				part, err := layout.Part(stored, p, 0)
				sound := err == nil && general.Verify(bytes.Clone(part), p) == nil
				ok := quick.TakeUsual(make([]byte, p.Length), stored, &p, key)
				if ok && (!sound || !reflect.DeepEqual(quick, general)) || !ok && i == 0 {
					t.Fatalf("%x gives %v, %+v; want %v, %+v", stored, ok, quick, sound, general)
				}
				if quick.TakeUsual(make([]byte, p.Length), stored, &p, []byte("kex")) {
					t.Fatalf("%x is taken for another key", stored)
				}
			}
		}
	}
}
