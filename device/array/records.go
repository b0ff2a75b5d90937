package array

import (
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// records is the commands on single records. They go to the member that a key's hash picks or, for second copies, to
// the one after their original's.
type records struct {
	*array
	copies bool
}

// Apart implements device.Separator.
func (a *array) Apart() device.Records { return records{a, true} }

func (a *array) Store(key, value []byte) error  { return records{array: a}.Store(key, value) }
func (a *array) Create(key, value []byte) error { return records{array: a}.Create(key, value) }
func (a *array) Retrieve(key, buf []byte) ([]byte, error) {
	return records{array: a}.Retrieve(key, buf)
}
func (a *array) Delete(key []byte) error        { return records{array: a}.Delete(key) }
func (a *array) Exist(key []byte) (bool, error) { return records{array: a}.Exist(key) }

// member returns where key is. It is not empty.
func (a records) member(key []byte) device.Records {
	if !a.copies {
		return a.members[a.place(key)]
	}
	return device.Apart(a.members[a.copyPlace(key)])
}

// copyPlace is the place of the member that has key, if that is a second copy.
func (a *array) copyPlace(key []byte) int {
	original := slices.Clone(key)
	original[0] ^= device.CopyBit
	return (a.place(original) + 1) % len(a.members)
}

func (a records) Store(key, value []byte) error { return a.write(device.Records.Store, key, value) }

func (a records) Create(key, value []byte) error { return a.write(device.Records.Create, key, value) }

func (a records) write(command func(member device.Records, key, value []byte) error, key, value []byte) error {
	a.meter.Writes.Add(1)
	if err := a.checkWrite(key, value); err != nil {
		return err
	}
	if err := command(a.member(key), key, value); err != nil {
		return err
	}
	a.meter.BytesWritten.Add(uint64(len(key) + len(value)))
	return nil
}

func (a records) Retrieve(key, buf []byte) ([]byte, error) {
	a.meter.Reads.Add(1)
	if err := a.checkRead(key); err != nil {
		return buf, err
	}
	out, err := a.member(key).Retrieve(key, buf)
	if err == nil {
		a.meter.BytesRead.Add(uint64(len(out) - len(buf)))
	}
	return out, err
}

func (a records) Delete(key []byte) error {
	a.meter.Deletes.Add(1)
	if err := a.checkWrite(key, nil); err != nil {
		return err
	}
	return a.member(key).Delete(key)
}

func (a records) Exist(key []byte) (bool, error) {
	a.meter.Reads.Add(1)
	if err := a.limits.Check(len(key), 0); err != nil || isReserved(key) {
		return false, err
	}
	return a.member(key).Exist(key)
}
