package record

// Origin is who writes a record: one store, in one epoch. An epoch lasts from a writable open to its close or crash.
// Each numbers its records afresh, so that nothing which a crash left behind can pass for a later record.
type Origin struct{ Store, Epoch uint32 }

// First returns the start of the origin's stream of one kind of record.
func (o Origin) First(kind Kind) ID { return ID{Kind: kind, Store: o.Store, Epoch: o.Epoch} }

// Wrote reports whether id is in one of the origin's streams.
func (o Origin) Wrote(id ID) bool { return id.Store == o.Store && id.Epoch == o.Epoch }
