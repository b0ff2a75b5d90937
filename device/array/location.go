package array

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/scheme"
)

func init() { device.RegisterSalvager(scheme.Array, open) }

// open's errors name a member by its number, since its location may hold a password.
func open(address string, mode device.Mode) (dev device.Device, err error) {
	locations, err := splitAddress(address)
	if err != nil {
		return nil, err
	}
	members := make([]device.Device, len(locations))
	defer func() {
		if err != nil {
			_ = closeAll(members) // the first failure is the one to report
		}
	}()
	// Nothing is created until it is known that no array exists, of which the absent devices would be members.
	var absent error
	for i, location := range locations {
		member, err := device.Open(location, max(mode, device.OpenExisting))
		switch {
		case err == nil:
			members[i] = member
		case errors.Is(err, device.ErrNoStore):
			absent = blame(i, err)
		default:
			return nil, blame(i, err)
		}
	}
	if absent != nil {
		if err := createAbsent(members, locations, mode, absent); err != nil {
			return nil, err
		}
	}
	return New(members, mode)
}

// createAbsent opens the members that are nil, if they are to be part of a new array.
func createAbsent(members []device.Device, locations []string, mode device.Mode, absent error) error {
	labels, err := readLabels(members)
	switch {
	case err != nil:
		return err
	case slices.ContainsFunc(labels, isFormed):
		// This must not be an ErrNoStore, which says that there is nothing to lose.
		return fmt.Errorf("%w: a member is missing (%s)", ErrMembers, absent.Error())
	case mode != device.OpenOrCreate:
		return absent
	}
	for i, location := range locations {
		if members[i] == nil {
			member, err := device.Open(location, mode)
			if err != nil {
				return blame(i, err)
			}
			members[i] = member
		}
	}
	return nil
}

func splitAddress(address string) ([]string, error) {
	locations := scheme.SplitList(address)
	for i, location := range locations {
		if location == "" {
			return nil, fmt.Errorf(`%w: array device %d is empty (the form is array:LOCATION,LOCATION; `+
				`write a comma in a location as \,)`, device.ErrLocation, i+1)
		}
		if scheme.Of(location) == scheme.Array {
			return nil, fmt.Errorf("%w: array device %d is itself an array", device.ErrLocation, i+1)
		}
	}
	return locations, checkCount(len(locations))
}
