package kv

// Replica is a Store that may follow a writer elsewhere, and so change between any two reads.
type Replica interface {
	Store
	// Follows reports whether it does. The answer never changes.
	Follows() bool
	// Refresh catches up with the writer at once.
	Refresh() error
	// Snapshot returns the store as it is now.
	Snapshot() (Snapshot, error)
}

// Snapshot is a Store whose reads are all of one moment. They may fail with storeerr.ErrStale.
type Snapshot interface {
	Store
	Close() error
}

// AsReplica returns s as a Replica if it follows a writer, and otherwise nil.
func AsReplica(s Store) Replica {
	if r, ok := s.(Replica); ok && r.Follows() {
		return r
	}
	return nil
}
