package devicetest

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

func checkLimits(s *sandbox) error {
	l := s.limits
	switch {
	case l.MinKey < 1 || l.MinKey > keyLen || l.MaxKey < keyLen:
		return fmt.Errorf("the device takes keys of %d to %d bytes, and a store needs %d", l.MinKey, l.MaxKey, keyLen)
	case l.OptimalValue < 1 || l.OptimalValue > l.MaxValue:
		return fmt.Errorf("OptimalValue is %d, and MaxValue %d", l.OptimalValue, l.MaxValue)
	case l.RecordOverhead < 0 || l.MinCharge < 0 || l.QueueDepth < 1:
		return fmt.Errorf("RecordOverhead, MinCharge or QueueDepth is too small: %+v", l)
	}
	if _, err := s.fill(1, 1); err != nil {
		return err
	}
	if now := s.dev.Limits(); now != l {
		return fmt.Errorf("the limits changed from %+v to %+v", l, now)
	}
	return nil
}

func checkClaim(s *sandbox) error {
	refused := func(what string, access device.Access) error {
		release, err := s.dev.Claim(access)
		if err == nil {
			release()
		}
		return wantError(what, err, device.ErrLocked)
	}
	holding := func(what string, access device.Access, check func() error) error {
		release, err := s.dev.Claim(access)
		if err != nil {
			return step(what, err)
		}
		defer release()
		return check()
	}
	nothing := func() error { return nil }
	if s.limits.Remote {
		// A claim reserves nothing there, so that replicas can open beside the writer.
		return holding("a writer's claim", device.ReadWrite, func() error {
			return errors.Join(
				holding("a second writer's claim on a remote device", device.ReadWrite, nothing),
				holding("a reader's claim beside a writer on a remote device", device.ReadOnly, nothing))
		})
	}
	return errors.Join(
		holding("a writer's claim", device.ReadWrite, func() error {
			return errors.Join(
				refused("a second writer's claim", device.ReadWrite),
				refused("a reader's claim beside a writer", device.ReadOnly))
		}),
		holding("a reader's claim", device.ReadOnly, func() error {
			return errors.Join(
				holding("a second reader's claim", device.ReadOnly, nothing),
				refused("a writer's claim beside a reader", device.ReadWrite))
		}),
		holding("a writer's claim after all were released", device.ReadWrite, nothing),
	)
}

func checkUsage(s *sandbox) error {
	const records, size = 64, 2000
	before, err := s.dev.Usage()
	if err != nil {
		return step("Usage", err)
	}
	keys, err := s.fill(records, size)
	if err != nil {
		return err
	}
	full, err := s.dev.Usage()
	// A remote device's usage also moves with what its other clients do.
	if err != nil || s.limits.UsageUnreliable || s.limits.Remote {
		return step("Usage", err)
	}
	most := records * s.limits.Charge(keyLen, min(size, s.limits.MaxValue))
	if grown := full.Used - before.Used; before.Used < 0 || full.Capacity < 0 || grown <= 0 || grown > most {
		return fmt.Errorf("usage went from %+v to %+v for records that are charged at most %d bytes", before, full, most)
	}
	for _, key := range keys {
		if err := s.dev.Delete(key); err != nil {
			return step("Delete", err)
		}
	}
	after, err := s.dev.Usage()
	if err == nil && after.Used != before.Used {
		return fmt.Errorf("%d bytes are used after deleting the records, and %d were before them", after.Used, before.Used)
	}
	return step("Usage", err)
}

// checkCounters takes the counts as lower bounds, since a back end may need several commands for one call.
func checkCounters(s *sandbox) error {
	key, value := s.key(), s.value(1, 100)
	before := s.dev.Counters()
	err := errors.Join(
		s.storeAndRead(key, value),
		wantError("Create of a present key", s.dev.Create(key, value), device.ErrExists),
		s.wantListed(s.prefix, [][]byte{key}),
		step("Delete", s.dev.Delete(key)),
		s.wantAbsent(key),
		step("Flush", s.dev.Flush()),
	)
	if err != nil {
		return err
	}
	got := s.dev.Counters().Since(before)
	want := device.Counters{
		Reads: 4, Writes: 2, Deletes: 1, Flushes: 1, Lists: 1,
		BytesRead: uint64(len(value)), BytesWritten: uint64(len(key) + len(value)),
	}
	if got.Reads < want.Reads || got.Writes < want.Writes || got.Deletes < want.Deletes || got.Flushes < want.Flushes ||
		got.Lists < want.Lists || got.BytesRead < want.BytesRead || got.BytesWritten < want.BytesWritten {
		return fmt.Errorf("the counters rose by %+v, want at least %+v", got, want)
	}
	return nil
}

func checkReclaim(s *sandbox) error {
	reclaimer, ok := s.dev.(device.Reclaimer)
	if !ok {
		return nil
	}
	const size = 1000
	keys, err := s.fill(100, size)
	if err != nil {
		return err
	}
	var errs []error
	for i := 0; i < len(keys); i += 2 {
		errs = append(errs, step("Delete", s.dev.Delete(keys[i])))
	}
	errs = append(errs, step("Reclaim", reclaimer.Reclaim(nil)))
	for i := 0; i < len(keys); i += 2 {
		errs = append(errs, s.wantAbsent(keys[i]), s.wantValue(keys[i+1], s.value(i+1, size)))
	}
	return errors.Join(errs...)
}
