package bundle

import (
	"hash/maphash"

	"github.com/kvrangedb/kvr/internal/kv"
)

const (
	// maxCost bounds a bundle, which must fit the reserve of a full device.
	maxCost = kv.ReservePuts - 1
	// changeCost is more than a store adds to the bytes of a put.
	changeCost = 12
)

// A change is a put or a delete. Its key, value and tag lie in that order in the bytes of its list.
type change struct {
	hash                            uint32
	start, keyLen, valueLen, tagLen uint16
	// room is how many bytes from start on are the change's, in a bundle. The next change of the key may fit them.
	room      uint16
	placement kv.Placement
	deleted   bool
	// isNew says that the key was absent before.
	isNew bool
}

func (c *change) size() int { return int(c.keyLen + c.valueLen + c.tagLen) }

// changes is a list of changes that costs at most maxCost.
type changes struct {
	list  []change
	bytes []byte
}

var seed = maphash.MakeSeed()

func hashOf(key []byte) uint32 { return uint32(maphash.Bytes(seed, key)) }

func (l *changes) cost() int { return len(l.bytes) + changeCost*len(l.list) }

func (l *changes) all(c *change) []byte   { return l.bytes[c.start:][:c.size()] }
func (l *changes) key(c *change) []byte   { return l.bytes[c.start:][:c.keyLen] }
func (l *changes) value(c *change) []byte { return l.bytes[c.start+c.keyLen:][:c.valueLen] }
func (l *changes) tag(c *change) []byte   { return l.bytes[c.start+c.keyLen+c.valueLen:][:c.tagLen] }

// append adds c with the given bytes, if there is room.
func (l *changes) append(c change, key, value, tag []byte) bool {
	if l.cost()+len(key)+len(value)+len(tag)+changeCost > maxCost {
		return false
	}
	c.hash, c.start = hashOf(key), uint16(len(l.bytes))
	c.keyLen, c.valueLen, c.tagLen = uint16(len(key)), uint16(len(value)), uint16(len(tag))
	l.list, l.bytes = append(l.list, c), append(append(append(l.bytes, key...), value...), tag...)
	return true
}

func (l *changes) stageOne(to kv.Batch, c *change) {
	if c.deleted {
		to.Delete(l.key(c))
	} else {
		to.Put(l.key(c), l.value(c), kv.PutOptions{Placement: c.placement, Tag: l.tag(c)})
	}
}

func (l *changes) reset() { l.list, l.bytes = l.list[:0], l.bytes[:0] }
