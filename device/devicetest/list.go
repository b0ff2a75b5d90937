package devicetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// wantListed allows repeats, keys that are gone, and other software's keys under the prefix.
func (s *sandbox) wantListed(prefix device.Prefix, keys [][]byte) error {
	seen := map[string]bool{}
	err := s.dev.List(prefix, func(key []byte) error {
		if !bytes.HasPrefix(key, prefix[:]) {
			return fmt.Errorf("it named %x under the prefix %x", key, prefix)
		}
		seen[string(key)] = true
		return nil
	})
	if err != nil {
		return step("List", err)
	}
	return wantSeen(seen, keys)
}

func wantSeen(seen map[string]bool, keys [][]byte) error {
	for _, key := range keys {
		if !seen[string(key)] {
			return fmt.Errorf("a call of List missed the key %x", key)
		}
	}
	return nil
}

func checkList(s *sandbox) error {
	if err := s.wantListed(s.prefix, nil); err != nil {
		return err
	}
	keys, err := s.fill(2000, 4) // more than one 32 KiB page of keys
	if err != nil {
		return err
	}
	sibling := s.prefix
	sibling[3] ^= 1
	other := s.keyUnder(sibling)
	err = errors.Join(s.storeAndRead(other, nil), s.wantListed(s.prefix, keys), s.wantListed(sibling, [][]byte{other}))
	if err != nil {
		return err
	}
	// A drive has 16 iterator handles, so this finds one that a stopped listing does not give back.
	stop := errors.New("the visitor's own error")
	for range 18 {
		visits := 0
		err := s.dev.List(sibling, func([]byte) error { visits++; return stop })
		if err := wantError("a stopped List", err, stop); err != nil {
			return err
		}
		if visits != 1 {
			return fmt.Errorf("a call of List made %d visits, though the first returned an error", visits)
		}
	}
	return nil
}

// checkListMany asks for two of three prefixes that hold keys, and for one that holds none.
func checkListMany(s *sandbox) error {
	var prefixes [4]device.Prefix
	for i := range prefixes {
		prefixes[i] = s.prefix
		prefixes[i][1] ^= byte(i)
	}
	asked, unasked := prefixes[:3], prefixes[3]
	var keys [][]byte
	for i := range 20 {
		keys = append(keys, s.keyUnder(asked[i%2]))
	}
	for _, key := range append(keys, s.keyUnder(unasked)) {
		if err := s.dev.Store(key, nil); err != nil {
			return step("Store", err)
		}
	}
	seen, before := map[string]bool{}, s.dev.Counters()
	err := device.ListMany(s.dev, asked, func(key []byte) error {
		if !slices.ContainsFunc(asked, func(p device.Prefix) bool { return bytes.HasPrefix(key, p[:]) }) {
			return fmt.Errorf("it named %x under the prefixes %x", key, asked)
		}
		seen[string(key)] = true
		_, err := s.dev.Exist(key) // a visitor may use the device
		return err
	})
	if err != nil {
		return step("ListMany", err)
	}
	_, onePass := s.dev.(device.ManyLister)
	if lists := s.dev.Counters().Since(before).Lists; onePass && lists != 1 {
		return fmt.Errorf("a call of ListMany counted as %d listings", lists)
	}
	stop, visits := errors.New("the visitor's own error"), 0
	err = device.ListMany(s.dev, asked, func([]byte) error { visits++; return stop })
	if visits > 1 {
		return fmt.Errorf("a call of ListMany made %d visits, though the first returned an error", visits)
	}
	return errors.Join(wantError("a stopped ListMany", err, stop), wantSeen(seen, keys))
}

// checkListWhileWriting has the visitor delete half of the keys, overwrite the rest, and add others.
func checkListWhileWriting(s *sandbox) error {
	keys, err := s.fill(2000, 4)
	if err != nil {
		return err
	}
	numbers := map[string]int{}
	for i, key := range keys {
		numbers[string(key)] = i
	}
	seen := map[string]bool{}
	err = s.dev.List(s.prefix, func(key []byte) error {
		i, ours := numbers[string(key)]
		if !ours || seen[string(key)] {
			return nil
		}
		seen[string(key)] = true
		switch {
		case i%2 == 0:
			return step("Delete", s.dev.Delete(key))
		case i%16 == 1:
			return s.storeAndRead(s.key(), nil)
		}
		return step("Store", s.dev.Store(key, nil))
	})
	if err != nil {
		return step("List with a visitor that writes", err)
	}
	return wantSeen(seen, keys)
}
