// Package samsungkv runs a store on a Samsung key-value SSD, or on Samsung's emulator of one, through version 1.6
// of Samsung's KV API. Importing it registers the scheme "samsung": samsung:/dev/nvme0n1 is a drive, and
// samsung:/dev/kvemul an emulated one.
//
// It needs Linux and cgo, but no Samsung header or library to build: libkvapi.so is loaded when a device is
// opened, from the path in the environment variable KVSSD_LIBRARY or else from the loader's path.
//
// Every point command is asynchronous underneath, so a goroutine that waits for the drive holds no thread.
//
// The API has no flush. Flush does nothing, and a write is as durable as the drive makes a completed command.
// The emulator keeps its data in the process, until the last opener of its path closes.
package samsungkv

import "github.com/kvrangedb/kvr/device"

func init() { device.Register("samsung", Open) }

// Open opens the drive whose block node is at path. A path that starts with /dev/kvemul names an emulated drive,
// and no file. It uses the drive's key space, whatever its name; only [device.OpenOrCreate] makes one.
func Open(path string, mode device.Mode) (device.Device, error) {
	return open(path, mode)
}
