//go:build linux

package nvmekv

import (
	"encoding/binary"
	"time"
)

// The opcodes of I/O commands, and the one admin command.
const (
	opFlush    = 0x00
	opStore    = 0x01
	opRetrieve = 0x02
	opList     = 0x06
	opDelete   = 0x10
	opExist    = 0x14

	opIdentify = 0x06
)

const (
	maxKey = 16
	// onlyIfAbsent is an option of Store, in dword 11.
	onlyIfAbsent = 1 << 9
	// commandTimeout is when the kernel gives up on a command, and resets the controller if it must.
	commandTimeout = 30 * time.Second

	offsetAddress = 24
	offsetResult  = 72
)

// command borrows its key and data.
type command struct {
	opcode       uint8
	key, data    []byte
	cdw10, cdw11 uint32
	// noNamespace is set if the command is about the controller.
	noNamespace bool
}

// keyCommand returns an I/O command. Data is the value to store, or the buffer to fill.
func keyCommand(opcode uint8, key, data []byte) command {
	return command{opcode: opcode, key: key, data: data, cdw10: uint32(len(data)), cdw11: uint32(len(key))}
}

// encode leaves the data's address to the caller.
func (c *command) encode(nsid uint32) (arg passthru) {
	put := func(offset int, v uint32) { binary.NativeEndian.PutUint32(arg[offset:], v) }
	arg[0] = c.opcode
	if !c.noNamespace {
		put(4, nsid)
	}
	var key [maxKey]byte
	copy(key[:], c.key)
	for i, offset := range [...]int{8, 12, 56, 60} { // dwords 2, 3, 14 and 15
		put(offset, binary.LittleEndian.Uint32(key[4*i:]))
	}
	put(36, uint32(len(c.data)))
	put(40, c.cdw10)
	put(44, c.cdw11)
	put(64, uint32(commandTimeout.Milliseconds()))
	return arg
}
