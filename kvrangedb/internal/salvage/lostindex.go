package salvage

import "github.com/kvrangedb/kvr/internal/index"

// LostIndex returns a version that fails every read with cause, for a store that has lost the whole of its index.
func LostIndex(empty index.Version, cause error) index.Version { return lostIndex{empty, cause} }

type lostIndex struct {
	index.Version
	cause error
}

func (l lostIndex) Get([]byte, *index.Entry, *index.Tally) (bool, error) { return false, l.cause }

func (l lostIndex) Find([]byte, *index.Entry, *index.Tally) (index.Verdict, error) {
	return index.Absent, l.cause
}

func (l lostIndex) Scan(index.Range, *index.Tally, index.Scanner) index.Scanner {
	return lostScanner{l.cause}
}

func (l lostIndex) Check(_ func(*index.Entry) error, report func(index.Damage)) error {
	report(index.Damage{Err: l.cause})
	return nil
}

type lostScanner struct{ cause error }

func (lostScanner) Seek([]byte, index.Direction) *index.Entry { return nil }
func (lostScanner) Step() *index.Entry                        { return nil }
func (s lostScanner) Err() error                              { return s.cause }
func (lostScanner) Close()                                    {}
