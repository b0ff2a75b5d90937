package devicetest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

func checkStoreRetrieve(s *sandbox) error {
	key := s.key()
	return errors.Join(
		s.wantAbsent(key),
		s.storeAndRead(key, s.value(1, 100)),
		s.storeAndRead(key, s.value(2, 3000)),
		s.storeAndRead(key, nil),
		s.storeAndRead(key, s.value(3, 7)),
		step("Flush", s.dev.Flush()),
		step("Flush with nothing to do", s.dev.Flush()),
		s.wantValue(key, s.value(3, 7)),
	)
}

func checkCreate(s *sandbox) error {
	key, empty := s.key(), s.key()
	first, second := s.value(1, 50), s.value(2, 60)
	return errors.Join(
		step("Create", s.dev.Create(key, first)),
		wantError("Create of a present key", s.dev.Create(key, second), device.ErrExists),
		s.wantValue(key, first),
		step("Delete", s.dev.Delete(key)),
		step("Create of a deleted key", s.dev.Create(key, second)),
		s.wantValue(key, second),
		step("Store", s.dev.Store(empty, nil)),
		wantError("Create over an empty value", s.dev.Create(empty, first), device.ErrExists),
	)
}

func checkDelete(s *sandbox) error {
	key, neighbour := s.key(), s.key()
	return errors.Join(
		step("Delete of an absent key", s.dev.Delete(key)),
		s.storeAndRead(key, s.value(1, 10)),
		s.storeAndRead(neighbour, s.value(2, 10)),
		step("Delete", s.dev.Delete(key)),
		s.wantAbsent(key),
		step("a second Delete", s.dev.Delete(key)),
		step("Flush", s.dev.Flush()),
		s.wantAbsent(key),
		s.wantValue(neighbour, s.value(2, 10)),
	)
}

// checkKeyIdentity stores keys that differ only in their length, or in one byte.
func checkKeyIdentity(s *sandbox) error {
	var candidates, keys [][]byte
	for _, n := range slices.Compact([]int{4, 5, 7, 8, 9, 15, 16, min(17, s.limits.MaxKey), min(s.limits.MaxKey, 1024)}) {
		if n < s.limits.MinKey {
			continue
		}
		candidates = append(candidates, append(s.prefix[:], make([]byte, n-len(s.prefix))...))
		if n > len(s.prefix) {
			candidates = append(candidates, append(s.prefix[:], bytes.Repeat([]byte{0xFF}, n-len(s.prefix))...))
		}
	}
	base := s.key()
	for i := len(s.prefix); i < len(base); i++ {
		key := bytes.Clone(base)
		key[i] ^= 0x80
		candidates = append(candidates, key)
	}
	for _, key := range candidates {
		ours, err := s.adopt(key)
		if err != nil {
			return err
		}
		if ours {
			keys = append(keys, key)
		}
	}
	for i, key := range keys {
		if err := s.storeAndRead(key, s.value(i, 20)); err != nil {
			return err
		}
	}
	for i, key := range keys {
		if err := s.wantValue(key, s.value(i, 20)); err != nil {
			return err
		}
	}
	return s.wantListed(s.prefix, keys)
}

func checkValueSizes(s *sandbox) error {
	key, largest := s.key(), min(s.limits.MaxValue, 8<<20)
	for _, size := range []int{0, 1, 2, 3, 4, 5, 511, 1023, 1024, 1025, 4095, 4096, 4097, 32769, largest - 1, largest} {
		value := s.value(size, size)
		if err := errors.Join(s.storeAndRead(key, value), step("Flush", s.dev.Flush()), s.wantValue(key, value)); err != nil {
			return err
		}
	}
	return nil
}

func checkPastLimits(s *sandbox) error {
	key, value := s.key(), s.value(1, 10)
	if err := s.storeAndRead(key, value); err != nil {
		return err
	}
	long := append(bytes.Clone(key), make([]byte, s.limits.MaxKey+1-len(key))...)
	errs := []error{
		wantError("Store of a long key", s.dev.Store(long, nil), device.ErrKeySize),
		wantError("Delete of a long key", s.dev.Delete(long), device.ErrKeySize),
	}
	// A short key can be outside our prefix, so it gets only commands that cannot harm another's record.
	for _, bad := range [][]byte{nil, key[:s.limits.MinKey-1], long} {
		_, retrieveErr := s.dev.Retrieve(bad, nil)
		_, existErr := s.dev.Exist(bad)
		what := fmt.Sprintf(" of a %d-byte key", len(bad))
		errs = append(errs,
			wantError("Create"+what, s.dev.Create(bad, nil), device.ErrKeySize),
			wantError("Retrieve"+what, retrieveErr, device.ErrKeySize),
			wantError("Exist"+what, existErr, device.ErrKeySize))
	}
	if longest := max(s.limits.MaxValue, s.limits.OversizeValue); longest <= 512<<20 {
		large, absent := make([]byte, longest+1), s.key()
		errs = append(errs,
			wantError("Store of a large value", s.dev.Store(key, large), device.ErrValueSize),
			wantError("Create of a large value", s.dev.Create(absent, large), device.ErrValueSize),
			s.wantAbsent(absent))
	}
	return errors.Join(append(errs, s.wantValue(key, value))...)
}

// checkBuffers shows that the device keeps no slice of the caller's, and that Retrieve appends.
func checkBuffers(s *sandbox) error {
	key, value := s.key(), s.value(1, 1001)
	lentKey, lentValue := bytes.Clone(key), bytes.Clone(value)
	if err := s.dev.Store(lentKey, lentValue); err != nil {
		return step("Store", err)
	}
	if !bytes.Equal(lentKey, key) || !bytes.Equal(lentValue, value) {
		return errors.New("a call of Store changed its arguments")
	}
	clear(lentKey)
	clear(lentValue)
	const head = "abc"
	for _, room := range []int{0, 1, len(value) - 1, len(value), len(value) + 1, 2*len(value) + 4096} {
		buf := append(make([]byte, 0, len(head)+room), head...)
		got, err := s.dev.Retrieve(key, buf)
		if err != nil {
			return fmt.Errorf("a call of Retrieve with room for %d of %d bytes: %w", room, len(value), err)
		}
		if string(got) != head+string(value) {
			return fmt.Errorf("a call of Retrieve with room for %d of %d bytes did not append the value", room, len(value))
		}
		if room > 2*len(value) && &got[0] != &buf[0] {
			return errors.New("a call of Retrieve replaced a buffer that had ample room")
		}
		clear(got)
	}
	return s.wantValue(key, value)
}

func checkView(s *sandbox) error {
	const stored, size = 150, 300
	keys, err := s.fill(stored, size)
	if err != nil {
		return err
	}
	keys = append(keys, keys[0], s.key(), nil)
	visits := make([]int, len(keys))
	var errs []error
	device.View(s.dev, nil, func(int, []byte, error) { errs = append(errs, errors.New("a call of View of no keys made a visit")) })
	device.View(s.dev, keys, func(i int, value []byte, err error) {
		visits[i]++
		switch {
		case i == stored+1:
			errs = append(errs, wantError("View of an absent key", err, device.ErrNotFound))
		case i == stored+2:
			errs = append(errs, wantError("View of an empty key", err, device.ErrKeySize))
		case err != nil:
			errs = append(errs, step("View", err))
		case !bytes.Equal(value, s.value(i%stored, size)):
			errs = append(errs, fmt.Errorf("a call of View gave the wrong value for key %d", i))
		}
	})
	if i := slices.IndexFunc(visits, func(n int) bool { return n != 1 }); i >= 0 {
		return fmt.Errorf("a call of View visited key %d %d times", i, visits[i])
	}
	return errors.Join(errs...)
}

func checkRandomHistory(s *sandbox) error {
	keys := make([][]byte, 24)
	for i := range keys {
		keys[i] = s.key()
	}
	model := map[int][]byte{}
	random := rand.New(rand.NewPCG(1, 2))
	for n := range 600 {
		i, value := random.IntN(len(keys)), s.value(n, random.IntN(1<<random.IntN(13)))
		old, present := model[i]
		var err error
		switch op := random.IntN(100); {
		case op < 25:
			err, model[i] = step("Store", s.dev.Store(keys[i], value)), value
		case op < 40 && present:
			err = wantError("Create of a present key", s.dev.Create(keys[i], value), device.ErrExists)
		case op < 40:
			err, model[i] = step("Create", s.dev.Create(keys[i], value)), value
		case op < 60:
			err = step("Delete", s.dev.Delete(keys[i]))
			delete(model, i)
		case op < 61:
			err = step("Flush", s.dev.Flush())
		case present:
			err = s.wantValue(keys[i], old)
		default:
			err = s.wantAbsent(keys[i])
		}
		if err != nil {
			return fmt.Errorf("command %d: %w", n, err)
		}
	}
	return nil
}
