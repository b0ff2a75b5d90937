//go:build linux && !cgo

package samsungkv

import (
	"errors"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func TestBuildWithoutCgoSaysWhatToDo(t *testing.T) {
	_, err := device.Open("samsung:/dev/kvemul", device.OpenOrCreate)
	if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "CGO_ENABLED=1") {
		t.Errorf("got %v", err)
	}
}
