//go:build !linux

package control

import "net"

// Only Linux has mounts.

func peerOf(net.Conn) (pid int) { return 0 }

func isSuspended(int) bool { return false }
