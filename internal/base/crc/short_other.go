//go:build !amd64

package crc

const shortBelow = 0

func updateShort(uint32, []byte) uint32 { panic("crc: no input is short on this processor") }
