//go:build !linux || !cgo

package samsungkv

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/kvrangedb/kvr/device"
)

func open(path string, _ device.Mode) (device.Device, error) {
	remedy := "this program was built without cgo; rebuild it with CGO_ENABLED=1 and a C compiler"
	if runtime.GOOS != "linux" {
		remedy = "Samsung's KV API exists only for Linux"
	}
	return nil, fmt.Errorf("samsung:%s: %w: %s", path, errors.ErrUnsupported, remedy)
}
