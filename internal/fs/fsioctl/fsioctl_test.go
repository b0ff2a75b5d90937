package fsioctl

import (
	"bytes"
	"errors"
	"syscall"
	"testing"
)

func FuzzDecode(f *testing.F) {
	for _, r := range []Request{{Op: OpInsertHole, Off: 1, Len: 2}, {OpInsert, 1, 2, []byte("ab")}, {Op: OpCollapse}} {
		cmd, arg := r.encode()
		if got, err := Decode(cmd, arg); err != nil || got.Op != r.Op || got.Off != r.Off || got.Len != r.Len || !bytes.Equal(got.Data, r.Data) {
			f.Errorf("%+v came back as %+v, %v", r, got, err)
		}
		f.Add(cmd, arg)
		f.Add(cmd, arg[:len(arg)-1])
	}
	f.Fuzz(func(t *testing.T, cmd uint32, arg []byte) {
		r, err := Decode(cmd, arg)
		if _, again := r.encode(); err == nil && !bytes.Equal(again, arg) {
			t.Errorf("%x came back as %x", arg, again)
		}
		if err != nil && !errors.Is(err, syscall.ENOTTY) && !errors.Is(err, syscall.EINVAL) {
			t.Error(err)
		}
	})
}
