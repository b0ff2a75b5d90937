package pack

import "slices"

// List is unsalted entries in order, as a batch has them. The zero value is empty.
//
// A long list lies in pieces, so that it grows with no copy and leaves no garbage. An entry never changes before Reset.
type List struct {
	// filled has the pieces before the last. Past its length it keeps those of the list before a Reset.
	filled     [][]byte
	filledSize int
	last       []byte
	// newest is where in last the newest entry starts.
	newest int
}

const (
	pieceSize = 1 << 20
	// maxFraming is the most that an entry adds to its key, value and tag.
	maxFraming = bodyOffset + 3 + 4 + 1
)

// Append adds an entry, as AppendEntry makes it.
func (l *List) Append(op Op, hint uint8, key, value, tag []byte) {
	l.last = AppendEntry(l.next(maxFraming+len(key)+len(value)+len(tag)), op, hint, key, value, tag)
}

// AppendCopy adds e as it is.
func (l *List) AppendCopy(e *Entry) { l.last = append(l.next(len(e.Raw)), e.Raw...) }

// AppendCompressed adds an entry like e, with a compressed value.
func (l *List) AppendCompressed(e *Entry, value []byte) {
	l.last = e.AppendCompressed(l.next(maxFraming+len(e.Key)+len(value)+len(e.Tag)), value)
}

// next returns the piece to which an entry of up to n bytes is appended.
func (l *List) next(n int) []byte {
	if n > cap(l.last)-len(l.last) {
		l.makeRoom(n)
	}
	l.newest = len(l.last)
	return l.last
}

func (l *List) makeRoom(n int) {
	if len(l.last) == 0 || len(l.filled) == 0 && len(l.last)+n <= pieceSize {
		l.last = slices.Grow(l.last, max(n, len(l.last)))
		return
	}
	var spare []byte
	if used := len(l.filled); used+1 < cap(l.filled) {
		spare = l.filled[:used+2][used+1]
	}
	if cap(spare) < n {
		// Entries of one size fill this exactly.
		spare = make([]byte, 0, max(1, pieceSize/n)*n)
	}
	l.filled, l.filledSize, l.last = append(l.filled, l.last), l.filledSize+len(l.last), spare[:0]
}

// Newest sets e to the entry that was added last.
func (l *List) Newest(e *Entry) { e.Parse(l.last[l.newest:]) }

// Size returns the bytes of the entries.
func (l *List) Size() int { return l.filledSize + len(l.last) }

// Memory returns about how many bytes the list keeps.
func (l *List) Memory() int {
	memory := cap(l.last)
	for _, piece := range l.filled[:cap(l.filled)] {
		memory += cap(piece)
	}
	return memory
}

// Reset empties the list, and keeps its memory.
func (l *List) Reset() {
	if len(l.filled) > 0 {
		all := append(l.filled, l.last) //nolint:gocritic // the last piece joins the spare ones
		l.filled, l.last = all[:0], all[0]
	}
	l.filledSize, l.last, l.newest = 0, l.last[:0], 0
}

// Walker goes through the entries of a list.
type Walker struct {
	Entry
	// Number counts the entries before the current one.
	Number int
	rest   []byte
	list   *List
	// piece is the number of the one after rest.
	piece int
}

// Walk returns a walker that stands before the first entry.
func (l *List) Walk() Walker { return Walker{Number: -1, list: l} }

// Next moves to the next entry, and reports whether there is one.
func (w *Walker) Next() bool {
	if len(w.rest) == 0 {
		switch filled := w.list.filled; {
		case w.piece < len(filled):
			w.rest = filled[w.piece]
		case w.piece == len(filled):
			w.rest = w.list.last
		}
		w.piece++
	}
	if !w.Parse(w.rest) {
		return false
	}
	w.Number, w.rest = w.Number+1, w.rest[len(w.Raw):]
	return true
}
