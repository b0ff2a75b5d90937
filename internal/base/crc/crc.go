// Package crc computes CRC-32C, with the results of hash/crc32.
//
// That package is made for long inputs, and sums up to 500 bytes of any input eight at a time, each step waiting for
// the last. A read of a small value spends much of its time there.
package crc

import "hash/crc32"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Update returns the checksum of the bytes that sum is the checksum of, followed by data.
func Update(sum uint32, data []byte) uint32 {
	if len(data) < shortBelow {
		return updateShort(sum, data)
	}
	return crc32.Update(sum, castagnoli, data)
}
