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
	Scramble(value, r)
	mark := stamp(key)
	binary.LittleEndian.PutUint64(value, mark)
	binary.LittleEndian.PutUint64(value[len(value)-8:], ^mark)
	return value
}

// Scramble changes every word of some random bytes, so that no dictionary or long window finds the old ones in the new.
func Scramble(value []byte, r *Random) {
	salt := r.Uint64()
	for ; len(value) >= 8; value = value[8:] {
		binary.LittleEndian.PutUint64(value, binary.LittleEndian.Uint64(value)^salt)
	}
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
