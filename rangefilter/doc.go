// Package rangefilter is a hierarchical prefix Bloom filter. It tells whether a set of byte keys may hold a given
// key, a key in a range, or a key with a prefix. "No" is always right; "maybe" can be wrong.
//
// Keys are any bytes, ordered as by [bytes.Compare]. Each level of the filter holds the keys' prefixes of one
// length, and a [Builder] chooses those lengths from the keys that it is given. A query does bounded work and
// allocates nothing: a range that is too wide for every level is answered "maybe" at once. If the ranges that are asked
// pass too often, a [Survey] of them chooses a [Focus], with which the next filter has a level that suits them.
//
// No method keeps or changes a slice that is passed to it.
package rangefilter
