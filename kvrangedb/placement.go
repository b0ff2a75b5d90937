package kvrangedb

import "github.com/kvrangedb/kvr/kvrangedb/internal/homes"

// Placement says where a value should live. It changes what reads cost, and never what they return.
type Placement uint8

const (
	// Auto is Hot for values of over half a pack (2 KiB on most devices), and Cold for the rest.
	Auto Placement = iota
	// Hot gives the value a device record of its own, which Get finds with one read and no index.
	// Overwriting it costs a second write.
	Hot
	// Cold packs the value with those written just before and after it, so that a scan reads them together.
	Cold
)

var internalPlacements = [...]homes.Placement{Auto: homes.Auto, Hot: homes.Hot, Cold: homes.Cold}

func (p Placement) internal() homes.Placement { return internalPlacements[p] }

// PutOptions adds to a put.
type PutOptions struct {
	Placement Placement
	// Tag is kept in the index beside the key, so [Iterator.Tag] returns it without reading the value.
	Tag []byte
}
