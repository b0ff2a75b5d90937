package drive

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
)

// spoolMemory is how many bytes of keys a listing holds before it moves them to a temporary file.
const spoolMemory = 16 << 20

// Collect runs gather to its end, and only then calls visit with each key that gather added, so that visit may
// use a drive whose listing must not be disturbed. Keys have at most 255 bytes, and add copies them.
func Collect(gather func(add func(key []byte) error) error, visit func(key []byte) error) error {
	var s spool
	defer s.discard()
	if err := gather(s.add); err != nil {
		return err
	}
	return s.replay(visit)
}

// spool is a sequence of keys, each after a byte that gives its length: first those in file, then those in tail.
type spool struct {
	file    *os.File
	spilled int64
	tail    []byte
}

func (s *spool) add(key []byte) error {
	s.tail = append(append(s.tail, byte(len(key))), key...)
	if len(s.tail) < spoolMemory {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("keep a long listing in a temporary file (TMPDIR says where): %w", err)
	}
	return nil
}

func (s *spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "kvrangedb-list-"); err != nil {
			return err
		}
		// Without a name, the file goes when the process does.
		if err := os.Remove(s.file.Name()); err != nil {
			return err
		}
	}
	n, err := s.file.Write(s.tail)
	s.spilled += int64(n)
	s.tail = s.tail[:0]
	return err
}

func (s *spool) replay(visit func(key []byte) error) error {
	keys := bufio.NewReader(io.MultiReader(io.NewSectionReader(s.file, 0, s.spilled), bytes.NewReader(s.tail)))
	key := make([]byte, math.MaxUint8)
	for {
		n, err := keys.ReadByte()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			_, err = io.ReadFull(keys, key[:n])
		}
		if err != nil {
			return fmt.Errorf("read a long listing back from its temporary file: %w", err)
		}
		if err := visit(key[:n:n]); err != nil {
			return err
		}
	}
}

func (s *spool) discard() {
	if s.file != nil {
		s.file.Close()
	}
}
