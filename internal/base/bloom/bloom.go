// Package bloom is the Bloom filter that an index stores. Which bits a key sets is part of the stored format, and is
// given in docs/format.md. A filter that is read with another hash hides keys, so no library's choice may decide it.
package bloom

// probes is how many bits a key sets. It suits about 12 bits a key.
const probes = 7

// Filter is a set of keys that may also claim keys that were never added. Any number of goroutines may test it at
// once; Add needs it to itself.
type Filter struct{ words []uint64 }

// New returns an empty filter of at least so many bits.
func New(bits int) *Filter { return &Filter{make([]uint64, max(1, (bits+63)/64))} }

// From returns the filter that has these words, and keeps them. There must be at least one.
func From(words []uint64) *Filter { return &Filter{words} }

// Words returns the filter's own words, for storing. The caller must not change them.
func (f *Filter) Words() []uint64 { return f.words }

// Add puts key in the set.
func (f *Filter) Add(key []byte) {
	h := hashKey(key)
	for i := range uint64(probes) {
		bit := f.bit(&h, i)
		f.words[bit/64] |= 1 << (bit % 64)
	}
}

// Test reports whether key may be in the set.
func (f *Filter) Test(key []byte) bool {
	h := hashKey(key)
	for i := range uint64(probes) {
		bit := f.bit(&h, i)
		if f.words[bit/64]&(1<<(bit%64)) == 0 {
			return false
		}
	}
	return true
}

// bit returns the position of a key's probe i.
func (f *Filter) bit(h *keyHash, i uint64) uint64 {
	start, step := h[i%2], h[2+(i+1)/2%2]
	return (start + i*step) % (64 * uint64(len(f.words)))
}
