// Package array makes one device of several. A hash of each key picks its member, and the members work in parallel.
// Importing the package registers the scheme "array", as in array:nvme:/dev/ng0n1,nvme:/dev/ng1n1.
//
// Each member records its place. So the members may be given in any order, and a missing or foreign one is an
// error at opening, never missing data. There is no redundancy, and an array cannot change its members.
package array

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
	"github.com/kvrangedb/kvr/device/internal/meter"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
)

// ErrMembers means that the devices given are not all, and only, the members of one array. They were left
// untouched. It is also a [device.ErrIncompatible].
var ErrMembers error = membersError{}

type membersError struct{}

func (membersError) Error() string { return "the devices do not make up one array" }
func (membersError) Unwrap() error { return device.ErrIncompatible }

var errReserved = fmt.Errorf("%w: the key %q belongs to the array itself", device.ErrIncompatible, arraymember.Key)

// spreadSeed is part of the format. It keeps the choice of a member independent of the members' own hashing.
const spreadSeed = 0x6b76617272617931 // "kvarray1"

type array struct {
	members  []device.Device // by place
	limits   device.Limits
	readOnly bool
	meter    meter.Meter
}

var (
	_ device.Viewer     = (*array)(nil)
	_ device.Buffer     = (*array)(nil)
	_ device.Reclaimer  = (*array)(nil)
	_ device.ManyLister = (*array)(nil)
	_ device.Separator  = (*array)(nil)
	_ device.Salvager   = (*array)(nil)
)

// New returns the array that members make up. If none of them belongs to an array, [device.OpenOrCreate] forms one,
// and the other modes return [device.ErrNoStore]. Closing the array closes the members; if New fails they stay open.
//
// The array is a [device.Viewer], a [device.Reclaimer], a [device.ManyLister], a [device.Separator]
// and a [device.Salvager].
func New(members []device.Device, mode device.Mode) (device.Device, error) {
	if err := checkCount(len(members)); err != nil {
		return nil, err
	}
	for i, member := range members {
		if _, nested := member.(*array); nested || member == nil {
			return nil, fmt.Errorf("%w: device %d is nil or is itself an array", ErrMembers, i+1)
		}
	}
	placed, err := assemble(members, mode)
	if err != nil {
		return nil, err
	}
	return &array{members: placed, limits: commonLimits(placed), readOnly: mode.ReadOnly()}, nil
}

func checkCount(members int) error {
	if members < 1 || members > maxMembers {
		return fmt.Errorf("%w: an array has 1 to %d members, not %d", device.ErrLocation, maxMembers, members)
	}
	return nil
}

func commonLimits(members []device.Device) device.Limits {
	all := members[0].Limits()
	for _, member := range members[1:] {
		l := member.Limits()
		all.MinKey = max(all.MinKey, l.MinKey)
		all.MaxKey = min(all.MaxKey, l.MaxKey)
		all.OversizeValue = min(max(all.MaxValue, all.OversizeValue), max(l.MaxValue, l.OversizeValue))
		all.MaxValue = min(all.MaxValue, l.MaxValue)
		all.OptimalValue = min(max(all.OptimalValue, l.OptimalValue), all.MaxValue)
		all.RecordOverhead = max(all.RecordOverhead, l.RecordOverhead)
		all.MinCharge = max(all.MinCharge, l.MinCharge)
		all.QueueDepth += l.QueueDepth
		all.AppendOnly = all.AppendOnly || l.AppendOnly
		all.Remote = all.Remote || l.Remote
		all.UsageUnreliable = all.UsageUnreliable || l.UsageUnreliable
	}
	if all.OversizeValue <= all.MaxValue {
		all.OversizeValue = 0
	}
	if all.QueueDepth == len(members) {
		all.QueueDepth = 1 // every member works on the caller's processor, so the array does
	}
	return all
}

func (a *array) place(key []byte) int {
	place, _ := bits.Mul64(xxh3.HashSeed(key, spreadSeed), uint64(len(a.members)))
	return int(place)
}

func isReserved(key []byte) bool { return string(key) == arraymember.Key }

// checkRead returns why a read of key goes to no member. To the array's users, its own key is absent.
func (a *array) checkRead(key []byte) error {
	if isReserved(key) {
		return device.ErrNotFound
	}
	return a.limits.Check(len(key), 0)
}

func (a *array) checkWrite(key, value []byte) error {
	switch {
	case a.readOnly:
		return device.ErrReadOnly
	case isReserved(key):
		return errReserved
	}
	return a.limits.Check(len(key), len(value))
}

func (a *array) Flush() error {
	a.meter.Flushes.Add(1)
	return flushAll(a.members)
}

func (a *array) WriteOut() error {
	return inParallel(a.members, func(_ int, member device.Device) error {
		if buffer, ok := member.(device.Buffer); ok {
			return buffer.WriteOut()
		}
		return nil
	})
}

func (a *array) Reclaim(done <-chan struct{}) error {
	if a.readOnly {
		return device.ErrReadOnly
	}
	return inParallel(a.members, func(_ int, member device.Device) error {
		if reclaimer, ok := member.(device.Reclaimer); ok {
			return reclaimer.Reclaim(done)
		}
		return nil
	})
}

func (a *array) Claim(access device.Access) (func(), error) {
	if a.readOnly && access != device.ReadOnly {
		return nil, device.ErrReadOnly
	}
	return claimAll(a.members, access)
}

func (a *array) Limits() device.Limits { return a.limits }

// Usage counts as free only what can be written before the first member fills, since stores fail from then on.
// A member of unknown capacity is taken to have room.
func (a *array) Usage() (device.Usage, error) {
	usages := make([]device.Usage, len(a.members))
	err := inParallel(a.members, func(i int, member device.Device) error {
		stated, err := member.Usage()
		if err == nil {
			// Any back end can be a member, and its figures must not overflow the sums below.
			usages[i], err = drive.Usage(uint64(stated.Used), uint64(stated.Capacity))
		}
		return err
	})
	if err != nil {
		return device.Usage{}, err
	}
	var used int64
	var fullest device.Usage
	for _, u := range usages {
		used += u.Used
		if u.Capacity > 0 && (fullest.Capacity == 0 || u.Capacity-u.Used < fullest.Capacity-fullest.Used) {
			fullest = u
		}
	}
	if fullest.Capacity == 0 {
		return device.Usage{Used: used}, nil
	}
	// Many writes spread evenly, so each member takes as much as the fullest can. The last few may all land on that
	// one, so its last bytes count once.
	free := max(0, fullest.Capacity-fullest.Used)
	last := min(free, a.limits.Charge(a.limits.MaxKey, a.limits.MaxValue), fullest.Capacity/16)
	return device.Usage{Used: used, Capacity: used + (free-last)*int64(len(a.members)) + last}, nil
}

// Counters counts the array's own commands, so a Flush is one whatever the number of members.
func (a *array) Counters() device.Counters {
	counters := a.meter.Counters()
	for _, member := range a.members {
		counters.BytesMoved += member.Counters().BytesMoved
	}
	return counters
}

func (a *array) Close() error { return closeAll(a.members) }

// inParallel runs do on all members at once, and waits. Errors name a member by its number, from 1.
func inParallel(members []device.Device, do func(i int, member device.Device) error) error {
	errs := make([]error, len(members))
	run := func(i int) { errs[i] = blame(i, do(i, members[i])) }
	var others sync.WaitGroup
	for i := 1; i < len(members); i++ {
		others.Go(func() { run(i) })
	}
	run(0)
	others.Wait()
	return errors.Join(errs...)
}

func blame(i int, err error) error {
	if err != nil {
		return fmt.Errorf("array device %d: %w", i+1, err)
	}
	return nil
}

func flushAll(members []device.Device) error {
	return inParallel(members, func(_ int, member device.Device) error { return member.Flush() })
}

// closeAll skips members that are nil.
func closeAll(members []device.Device) error {
	return inParallel(members, func(_ int, member device.Device) error {
		if member == nil {
			return nil
		}
		return member.Close()
	})
}

// claimAll claims all members or none. It goes in order, so that of two rivals one wins.
func claimAll(members []device.Device, access device.Access) (func(), error) {
	releases := make([]func(), 0, len(members))
	release := sync.OnceFunc(func() {
		for _, release := range slices.Backward(releases) {
			release()
		}
	})
	for i, member := range members {
		r, err := member.Claim(access)
		if err != nil {
			release()
			return nil, blame(i, err)
		}
		releases = append(releases, r)
	}
	return release, nil
}

// PassedOver implements device.Salvager.
func (a *array) PassedOver() (losses []error) {
	for i, member := range a.members {
		for _, loss := range device.PassedOver(member) {
			losses = append(losses, blame(i, loss))
		}
	}
	return losses
}

// OverdueGarbage implements [device.Laggard].
func (a *array) OverdueGarbage() (sum int64) {
	for _, member := range a.members {
		sum += device.OverdueGarbage(member)
	}
	return sum
}
