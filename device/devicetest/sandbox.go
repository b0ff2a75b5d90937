package devicetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/kvrangedb/kvr/device"
)

const (
	prefixMark = 0xF7
	keyLen     = 16
)

// sandbox hands out the keys of one check, and remembers them for removal. One goroutine makes the keys.
type sandbox struct {
	dev    device.Device
	limits device.Limits
	prefix device.Prefix
	run    uint64 // random, and in every key, so that no other software's key can equal one
	keys   [][]byte
}

func newSandbox(dev device.Device) *sandbox {
	s := &sandbox{dev: dev, limits: dev.Limits(), run: rand.Uint64()}
	binary.LittleEndian.PutUint32(s.prefix[:], rand.Uint32())
	s.prefix[0] = prefixMark
	return s
}

func sandboxed(check func(*sandbox) error) func(device.Device) error {
	return func(dev device.Device) error {
		s := newSandbox(dev)
		err := check(s)
		return errors.Join(err, s.clear())
	}
}

func (s *sandbox) clear() error {
	for _, key := range s.keys {
		if err := s.dev.Delete(key); err != nil {
			return fmt.Errorf("removing test key %x: %w", key, err)
		}
	}
	return step("Flush after removing the test keys", s.dev.Flush())
}

func (s *sandbox) key() []byte { return s.keyUnder(s.prefix) }

func (s *sandbox) keyUnder(prefix device.Prefix) []byte {
	key := append(make([]byte, 0, keyLen), prefix[:]...)
	key = binary.BigEndian.AppendUint64(key, s.run)
	key = binary.BigEndian.AppendUint32(key, uint32(len(s.keys)))
	s.keys = append(s.keys, key)
	return key
}

// adopt takes a key that may be too short to be unique, unless it is somebody else's.
func (s *sandbox) adopt(key []byte) (bool, error) {
	taken, err := s.dev.Exist(key)
	if taken || err != nil {
		return false, step("Exist", err)
	}
	s.keys = append(s.keys, key)
	return true, nil
}

// value returns bytes that depend on seed: size of them, or as many as the device takes.
func (s *sandbox) value(seed, size int) []byte {
	var state [32]byte
	binary.LittleEndian.PutUint64(state[:], uint64(seed))
	value := make([]byte, min(size, s.limits.MaxValue))
	_, _ = rand.NewChaCha8(state).Read(value) // it never fails
	return value
}

// fill stores n new keys, each with value(i, size).
func (s *sandbox) fill(n, size int) ([][]byte, error) {
	keys := make([][]byte, n)
	for i := range keys {
		keys[i] = s.key()
		if err := s.dev.Store(keys[i], s.value(i, size)); err != nil {
			return nil, step("Store", err)
		}
	}
	return keys, nil
}

func (s *sandbox) storeAndRead(key, value []byte) error {
	if err := s.dev.Store(key, value); err != nil {
		return fmt.Errorf("a call of Store of a %d-byte key and a %d-byte value: %w", len(key), len(value), err)
	}
	return s.wantValue(key, value)
}

func (s *sandbox) wantValue(key, want []byte) error {
	got, err := s.dev.Retrieve(key, nil)
	if err != nil {
		return fmt.Errorf("a call of Retrieve of %x, which holds %d bytes: %w", key, len(want), err)
	}
	if !bytes.Equal(got, want) {
		return fmt.Errorf("a call of Retrieve of %x returned %d bytes that are not the %d stored", key, len(got), len(want))
	}
	return s.wantExist(key, true)
}

func (s *sandbox) wantAbsent(key []byte) error {
	_, err := s.dev.Retrieve(key, nil)
	return errors.Join(wantError("Retrieve of an absent key", err, device.ErrNotFound), s.wantExist(key, false))
}

func (s *sandbox) wantExist(key []byte, want bool) error {
	got, err := s.dev.Exist(key)
	if err == nil && got != want {
		return fmt.Errorf("a call of Exist of %x is %t, want %t", key, got, want)
	}
	return step("Exist", err)
}

func step(what string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	return nil
}

func wantError(what string, got, want error) error {
	switch {
	case errors.Is(got, want):
		return nil
	case got == nil:
		return fmt.Errorf("%s succeeded, want the error %q", what, want.Error())
	}
	return fmt.Errorf("%s: want the error %q, got: %w", what, want.Error(), got)
}
