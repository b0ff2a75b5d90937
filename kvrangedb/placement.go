package kvrangedb

import (
	"github.com/kvrangedb/kvr/kvrangedb/internal/homes"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
)

// Placement says where a value should live. It changes what reads cost, and never what they return.
type Placement uint8

const (
	// Auto is Inline for values of up to 16 bytes, and Hot for those that take over half a pack (2 KiB on most devices)
	// once they are compressed. The rest are packed.
	Auto Placement = iota
	// Hot gives the value a device record of its own, which Get finds with one read and no index.
	// Overwriting it costs a second write.
	Hot
	// Cold packs the value with those written just before and after it, so that a scan reads them together.
	// More time goes into compressing it.
	Cold
	// Inline keeps a value of up to [MaxInlineSize] bytes in the index, beside its key, so that reading it costs no
	// more than finding it. It is not compressed, and each compaction copies it. A longer value is packed.
	Inline
)

// MaxInlineSize is the longest value that [Inline] applies to.
const MaxInlineSize = pack.MaxInline

// The two types number their placements alike.
func (p Placement) internal() homes.Placement { return homes.Placement(p) }

// PutOptions adds to a put.
type PutOptions struct {
	Placement Placement
	// Tag is kept in the index beside the key, so [Iterator.Tag] returns it without reading the value.
	Tag []byte
}
