package lsm

// Flags says what an entry means.
type Flags uint8

const (
	// Deleted marks a tombstone.
	Deleted Flags = 1 << iota
	// Direct marks a key whose value is at its home. All other keys are in the translation filter.
	Direct
	// Stale marks a key whose home may hold something older. A newer entry inherits the mark, and a tombstone
	// stays for as long as it has it.
	Stale
	// settled marks an entry that inherits nothing, because its home was just put right. It is never stored.
	settled

	storedFlags = Deleted | Direct | Stale
)

// Entry is what the index holds for a key. Its slices are read-only. A memtable's last until it is recycled, and the
// index's never change.
type Entry struct {
	Key []byte
	// Payload is the caller's, and short: it says where the value is.
	Payload []byte
	Flags   Flags
}

// Supersede passes on to e what it must know of an older entry for its key.
func (e *Entry) Supersede(older *Entry) {
	if e.Flags&(Direct|settled) == 0 && older.Flags&(Direct|Stale) != 0 {
		e.Flags |= Stale
	}
}

// spent reports whether e can go once no older entry lies under it.
func (e *Entry) spent() bool { return e.Flags&(Deleted|Stale) == Deleted }

// storedSize is what e takes in a block.
func (e *Entry) storedSize() int { return offsetSize + entryHeaderSize + len(e.Key) + len(e.Payload) }

// Direction is the way in which a cursor moves.
type Direction int8

// The directions. Multiplying a comparison by one makes "less" mean "met sooner".
const (
	Forward  Direction = 1
	Backward Direction = -1
)

// Cursor walks entries in key order, tombstones included. It is for one goroutine. The entry that it returns is
// valid until it moves; nil means the end, or an error.
type Cursor interface {
	// Seek goes forward to the first key at or after key, or backward to the last one before it.
	// A nil key starts from the far end.
	Seek(key []byte, dir Direction) *Entry
	// Step goes on in the direction of the last Seek. It must follow a call that returned an entry.
	Step() *Entry
	// Err returns the error that ended the walk, if one did.
	Err() error
}

// Tally counts the work of one reader. The reader owns it.
type Tally struct {
	// CacheHits and CacheMisses count the blocks that it needed.
	CacheHits, CacheMisses uint64
	// FilterSkips counts the layers that a filter ruled out.
	FilterSkips uint64
}

// census counts entries.
type census struct {
	keys, bytes, direct, stale, deleted int
}

func (c *census) count(e *Entry, n int) {
	c.keys += n
	c.bytes += n * e.storedSize()
	if e.Flags&Direct != 0 {
		c.direct += n
	}
	if e.Flags&Stale != 0 {
		c.stale += n
	}
	if e.Flags&Deleted != 0 {
		c.deleted += n
	}
}

func (c *census) add(other census) {
	c.keys += other.keys
	c.bytes += other.bytes
	c.direct += other.direct
	c.stale += other.stale
	c.deleted += other.deleted
}
