package wire

import (
	"errors"
	"reflect"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func TestFieldsComeBackInOrder(t *testing.T) {
	var fields Fields
	fields.Set(4, []byte("old"))
	fields.Set(1, []byte{})
	fields.Set(4, []byte("new"))
	stored := fields.Append(nil)
	if want := "\x02\x01\x00\x04\x03new"; string(stored) != want {
		t.Fatalf("stored as %q, want %q", stored, want)
	}
	in := NewReader(stored)
	got := ReadFields(in)
	if err := in.Finish("fields"); err != nil || !reflect.DeepEqual(got, fields) {
		t.Fatalf("read %v, %v", got, err)
	}
	if value, ok := got.Get(4); !ok || string(value) != "new" {
		t.Errorf("field 4 is %q, %v", value, ok)
	}
	if _, ok := got.Get(2); ok {
		t.Error("field 2 was never set")
	}
}

func TestOnlyUnknownRequiredFieldsAreRefused(t *testing.T) {
	fields := Fields{{Tag: 2}, {Tag: 3}}
	if err := fields.RefuseUnknown("root", 3); err != nil {
		t.Error(err)
	}
	if err := fields.RefuseUnknown("root", 2); !errors.Is(err, device.ErrIncompatible) {
		t.Errorf("got %v", err)
	}
}

func TestFieldsOutOfOrderAreDamage(t *testing.T) {
	for _, stored := range []string{"\x02\x04\x00\x02\x00", "\x02\x02\x00\x02\x00", "\x01\x02\x05x"} {
		in := NewReader([]byte(stored))
		ReadFields(in)
		if err := in.Finish("fields"); !errors.Is(err, device.ErrCorrupt) {
			t.Errorf("%q gives %v", stored, err)
		}
	}
}
