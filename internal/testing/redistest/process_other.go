//go:build !linux

package redistest

import "syscall"

// DieWithParent returns nil: only Linux can tie a child's life to its parent's.
func DieWithParent() *syscall.SysProcAttr { return nil }
