package pack

// Totals adds up what the lengths of a store's entries do not show. Only statistics depend on it.
type Totals struct {
	// Saved is what compression has taken off values, and Inline the keys and values that are in the index.
	Saved, Inline int64
}

// Totals returns the share of key's value.
func (r *Reference) Totals(key []byte) Totals {
	switch {
	case r.Place == InIndex:
		return Totals{Inline: int64(len(key) + len(r.Tag) + len(r.Value))}
	case r.Size != 0:
		// A short entry's prefix counts as saved too.
		return Totals{Saved: int64(r.Size) - int64(ValueLength(int(r.Length), key, r.Tag))}
	}
	return Totals{}
}

// Add adds other, or with a sign of -1 takes it off.
func (t *Totals) Add(other Totals, sign int64) {
	t.Saved += sign * other.Saved
	t.Inline += sign * other.Inline
}
