package devicetest

import (
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// apartDevice sends the commands on single records through a device's Apart.
type apartDevice struct {
	device.Device
	records device.Records
}

func (d apartDevice) Store(key, value []byte) error            { return d.records.Store(key, value) }
func (d apartDevice) Create(key, value []byte) error           { return d.records.Create(key, value) }
func (d apartDevice) Retrieve(key, buf []byte) ([]byte, error) { return d.records.Retrieve(key, buf) }
func (d apartDevice) Delete(key []byte) error                  { return d.records.Delete(key) }
func (d apartDevice) Exist(key []byte) (bool, error)           { return d.records.Exist(key) }

// checkApart holds records that are kept apart to the same contract as others. Where they lie cannot be seen from here.
func checkApart(dev device.Device) error {
	separator, ok := dev.(device.Separator)
	if !ok {
		return nil
	}
	for _, check := range []func(*sandbox) error{checkStoreRetrieve, checkCreate, checkDelete, checkValueSizes, checkCounters} {
		if err := sandboxed(check)(apartDevice{dev, separator.Apart()}); err != nil {
			return step("through Apart", err)
		}
	}
	return nil
}

// maxPosition is the length that a device.Position may have.
const maxPosition = 32

func checkJournal(s *sandbox) error {
	journal, ok := s.dev.(device.Journal)
	if !ok {
		return nil
	}
	earlier, err := s.fill(10, 100)
	if err != nil {
		return err
	}
	position := journal.Position()
	if position == "" {
		return nil // listing from the start would go through everything that the device holds
	}
	if len(position) > maxPosition {
		return fmt.Errorf("a position has %d bytes, and the limit is %d", len(position), maxPosition)
	}
	later, err := s.fill(10, 100)
	if err != nil {
		return err
	}
	if err := s.storeAndRead(earlier[0], nil); err != nil {
		return err
	}
	missing := map[string]bool{}
	for _, key := range append(later, earlier[0]) {
		missing[string(key)] = true
	}
	err = journal.ListSince(position, func(key []byte) error {
		delete(missing, string(key))
		return nil
	})
	if err == nil && len(missing) > 0 {
		return fmt.Errorf("a call of ListSince left out %d keys that were stored after its position", len(missing))
	}
	return step("ListSince", err)
}
