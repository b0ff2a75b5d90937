package device

// Position is a point in the order in which a [Journal] stored its records. Only that device can read it.
// It has at most 32 bytes, and is empty for the start.
type Position string

// Journal is a device that can list what was stored lately, at a cost that does not grow with the rest.
type Journal interface {
	// Position returns a point before every store that has not begun yet. It sends no command. Once a later store
	// has been flushed, the point stays valid through crashes and reopening.
	Position() Position
	// ListSince is [Device.List] for keys of any prefix, but may leave out those whose values were stored before a
	// position. Given one that is not its own, it leaves out none.
	ListSince(position Position, visit func(key []byte) error) error
}
