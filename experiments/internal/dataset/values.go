package dataset

import "encoding/binary"

// NewValue returns a value of random bytes, for Fill.
func (s *Set) NewValue(r *Random) []byte {
	value := make([]byte, s.ValueSize)
	for i := range value {
		value[i] = byte(r.Uint64())
	}
	return value
}

// Fill turns value, which came from NewValue or Fill, into a new value for key, which has at least 8 bytes.
func (s *Set) Fill(value, key []byte, r *Random) []byte {
	if s.events {
		return AppendEvent(value[:0], key, r)
	}
	// Every word changes, so that no dictionary or long window finds one value in another.
	salt := r.Uint64()
	for rest := value; len(rest) >= 8; rest = rest[8:] {
		binary.LittleEndian.PutUint64(rest, binary.LittleEndian.Uint64(rest)^salt)
	}
	mark := stamp(key)
	binary.LittleEndian.PutUint64(value, mark)
	binary.LittleEndian.PutUint64(value[len(value)-8:], ^mark)
	return value
}

func stamp(key []byte) uint64 {
	return binary.LittleEndian.Uint64(key) ^ binary.BigEndian.Uint64(key[len(key)-8:])*3
}

// IsValue reports whether value looks, by its length and its two ends, like one that Fill made for key.
func (s *Set) IsValue(value, key []byte) bool {
	if s.events {
		return isEvent(value, key)
	}
	mark := stamp(key)
	return len(value) == s.ValueSize &&
		binary.LittleEndian.Uint64(value) == mark && binary.LittleEndian.Uint64(value[len(value)-8:]) == ^mark
}
