package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	mathrand "math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
)

const (
	speedPhase     = time.Second
	speedValueSize = 4 << 10
	speedMaxKeys   = 8 << 10
	// speedKeyMark starts the test's keys, as it does those of the conformance suite. No store uses it.
	speedKeyMark = 0xF7
)

// speedTest works on numbered keys under a random prefix.
type speedTest struct {
	dev    device.Device
	prefix [12]byte
	value  []byte
	depth  int
	// tried is above the number of every key that may be on the device.
	tried atomic.Int64
}

func measureSpeed(ctx context.Context, dev device.Device, usage device.Usage) ([]row, error) {
	release, err := dev.Claim(device.ReadWrite)
	if err != nil {
		return nil, err
	}
	defer release()
	limits := dev.Limits()
	s := &speedTest{dev: dev, value: make([]byte, min(speedValueSize, limits.MaxValue)), depth: max(limits.QueueDepth, 1)}
	rand.Read(s.prefix[:])
	rand.Read(s.value)
	s.prefix[0] = speedKeyMark
	keys := int64(speedMaxKeys)
	if usage.Capacity > 0 {
		keys = max(1, min(keys, (usage.Capacity-usage.Used)/2/limits.Charge(len(s.key(0)), len(s.value))))
	}
	rows, err := s.writeAndRead(ctx, keys)

	// Nothing may cut this short.
	start := time.Now()
	deleted, removeErr := repeat(context.WithoutCancel(ctx), s.depth, s.tried.Load(), time.Duration(math.MaxInt64), func(i int64, _ *[]byte) error {
		return dev.Delete(s.key(i))
	})
	if removeErr = cmp.Or(removeErr, dev.Flush()); removeErr != nil {
		return nil, fmt.Errorf("cannot remove the test's keys, which start with %x: %w", s.prefix, errors.Join(removeErr, err))
	}
	return append(rows, rateRow("deletes", deleted, start)), err
}

func (s *speedTest) key(i int64) []byte {
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, 16), s.prefix[:]...), uint32(i))
}

func (s *speedTest) writeAndRead(ctx context.Context, keys int64) ([]row, error) {
	start := time.Now()
	stored, err := repeat(ctx, s.depth, keys, speedPhase, func(i int64, _ *[]byte) error {
		s.tried.Add(1)
		return s.dev.Store(s.key(i), s.value)
	})
	if err = cmp.Or(err, s.dev.Flush()); err != nil {
		return nil, err
	}
	rows := []row{sizeRow("value", len(s.value)), countRow("keys", stored), rateRow("writes", stored, start)}

	read := func(_ int64, buf *[]byte) (err error) {
		if *buf, err = s.dev.Retrieve(s.key(mathrand.Int64N(stored)), (*buf)[:0]); err == nil && !bytes.Equal(*buf, s.value) {
			return failf(exitDamage, "the device returned other bytes than it was given; do not keep data on it")
		}
		return err
	}
	start = time.Now()
	reads, err := repeat(ctx, s.depth, math.MaxInt64, speedPhase/2, read)
	if err != nil {
		return nil, err
	}
	rows = append(rows, rateRow("reads", reads, start))
	start = time.Now()
	reads, err = repeat(ctx, 1, math.MaxInt64, speedPhase/4, read)
	return append(rows, ratioRow("single read microseconds", time.Since(start).Seconds()*1e6/float64(reads))), err
}

func rateRow(label string, n int64, since time.Time) row {
	return countRow(label+" per second", int64(float64(n)/time.Since(since).Seconds()))
}

// repeat calls do with 0, 1, 2 and so on below count, from several goroutines that each have a buffer, until the
// period is over. No number is skipped. It returns how many calls it made.
func repeat(ctx context.Context, goroutines int, count int64, period time.Duration, do func(i int64, buf *[]byte) error) (int64, error) {
	var next atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for range goroutines {
		group.Go(func() error {
			var buf []byte
			for ctx.Err() == nil {
				i := next.Add(1) - 1
				if i >= count {
					return nil
				}
				if err := do(i, &buf); err != nil || time.Since(start) > period {
					return err
				}
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	return min(next.Load(), count), err
}
