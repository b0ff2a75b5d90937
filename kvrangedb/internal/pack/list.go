package pack

// Walker goes through entries that lie end to end, as in a batch.
type Walker struct {
	Entry
	// Number counts the entries before the current one.
	Number int
	rest   []byte
}

// Walk returns a walker that stands before the first entry of data.
func Walk(data []byte) Walker { return Walker{Number: -1, rest: data} }

// Next moves to the next entry, and reports whether there is one.
func (w *Walker) Next() bool {
	if !w.Parse(w.rest) {
		return false
	}
	w.Number, w.rest = w.Number+1, w.rest[len(w.Raw):]
	return true
}
