package wire

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// Tag names a field, and says what a reader that does not know it must do.
//
// An odd tag is required: that reader refuses the record. An even tag is optional: it passes over the field, and
// leaves it out when it writes the record again, since it cannot keep the field true.
type Tag uint32

// Required reports whether a reader must know the tag.
func (t Tag) Required() bool { return t%2 == 1 }

// Field is one tagged value.
type Field struct {
	Tag   Tag
	Value []byte
}

// Fields is the part of a root record that can grow without a new format version. Its tags ascend.
type Fields []Field

func (f Fields) search(tag Tag) (int, bool) {
	return slices.BinarySearchFunc(f, tag, func(field Field, tag Tag) int { return cmp.Compare(field.Tag, tag) })
}

// Get returns the value of a field, and whether it is there.
func (f Fields) Get(tag Tag) ([]byte, bool) {
	if i, found := f.search(tag); found {
		return f[i].Value, true
	}
	return nil, false
}

// Set adds or replaces a field. It keeps value.
func (f *Fields) Set(tag Tag, value []byte) {
	if i, found := f.search(tag); found {
		(*f)[i].Value = value
	} else {
		*f = slices.Insert(*f, i, Field{tag, value})
	}
}

// Append appends the number of fields, then each tag and its counted bytes.
func (f Fields) Append(b []byte) []byte {
	return AppendList(b, f, func(field Field, b []byte) []byte { return AppendBytes(Append(b, field.Tag), field.Value) })
}

// ReadFields reads what Fields.Append wrote.
func ReadFields(r *Reader) Fields {
	fields := List(r, func(r *Reader) Field { return Field{Tag(r.Uint32()), r.Bytes()} })
	for i := 1; i < len(fields); i++ {
		r.Require(fields[i-1].Tag < fields[i].Tag)
	}
	return fields
}

// RefuseUnknown returns device.ErrIncompatible, naming what was being read, if a required field is not among known.
func (f Fields) RefuseUnknown(what string, known ...Tag) error {
	for _, field := range f {
		if field.Tag.Required() && !slices.Contains(known, field.Tag) {
			return fmt.Errorf("%w: its %s has field %d, which only a later version knows", device.ErrIncompatible, what, field.Tag)
		}
	}
	return nil
}
