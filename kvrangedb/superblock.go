package kvrangedb

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/shared"
)

// claim keeps other openers out of an unshared store, and reads the superblock. A shared store needs no claim, but
// a writer that gets one need not wait for the lease of a dead writer that had it.
func (o *opening) claim() (func(), error) {
	none := func() {}
	if o.by != nil {
		o.claimed = o.by.claimed
		return none, o.loadSuper()
	}
	access := device.ReadWrite
	if o.opts.ReadOnly {
		access = device.ReadOnly
	}
	unclaim, err := o.dev.Claim(access)
	if errors.Is(err, ErrLocked) {
		if super, _ := manifest.LoadSuper(o.dev, o.store); super.Shared || o.opts.Name != "" {
			return none, o.loadSuper()
		}
	}
	if err != nil {
		return nil, err
	}
	kept := false
	defer func() {
		if !kept {
			unclaim()
		}
	}()
	err = o.loadSuper()
	isReplica := o.super.Shared && o.opts.ReadOnly
	if err != nil || isReplica {
		return none, err
	}
	kept = true
	o.claimed = !o.dev.Limits().Remote
	return unclaim, nil
}

// loadSuper reads the superblock, after making the store if there is none.
func (o *opening) loadSuper() (err error) {
	if err := checkDevice(o.dev); err != nil {
		return err
	}
	o.super, err = manifest.LoadSuper(o.dev, o.store)
	if errors.Is(err, ErrNoStore) && o.opts.mode() == device.OpenOrCreate {
		if err := manifest.CreateSuper(o.dev, o.store, o.newSuper()); err != nil {
			return err
		}
		o.super, err = manifest.LoadSuper(o.dev, o.store)
	}
	if o.opts.Salvage && (errors.Is(err, ErrCorrupt) || errors.Is(err, ErrNoStore)) {
		err = o.guessSuper(err)
	}
	switch {
	case errors.Is(err, ErrNoStore) && o.opts.Name != "":
		return shared.NoSuchName(o.opts.Name)
	case err != nil:
		return err
	}
	return o.checkSuper()
}

// checkDevice refuses a device that cannot hold a store.
func checkDevice(dev device.Device) error {
	limits := dev.Limits()
	if err := limits.Check(record.KeySize, pack.HeaderSize+manifest.MinSpan); err != nil {
		return fmt.Errorf("%w: the device is too limited: %w", ErrIncompatible, err)
	}
	isMember, err := dev.Exist([]byte(arraymember.Key))
	if err == nil && isMember {
		return fmt.Errorf("%w: the device is one member of an array; open the whole array", ErrIncompatible)
	}
	return err
}

func (o *opening) newSuper() manifest.Super {
	limits := o.dev.Limits()
	span := min(limits.MaxValue-pack.HeaderSize, manifest.MaxSpan)
	layout := pack.Layout{PackSize: min(max(limits.OptimalValue, manifest.MinSpan), span, pack.MaxPackSize), Span: span}
	if o.by != nil {
		layout = o.by.super.Layout
	}
	return manifest.Super{Name: o.opts.Name, Shared: o.opts.Shared || limits.Remote, Seed: o.env.seed(), Layout: layout}
}

// checkSuper refuses a store that is at odds with the options or the device.
func (o *opening) checkSuper() error {
	limits, longestRecord := o.dev.Limits(), o.super.Layout.Span+pack.HeaderSize
	switch {
	case o.super.Name != o.opts.Name:
		return fmt.Errorf("%w: the name %q has the same number as the store %q; choose another", ErrOptions, o.opts.Name, o.super.Name)
	case o.by != nil && o.super.Layout != o.by.super.Layout:
		return fmt.Errorf("%w: the two stores have records of different sizes", ErrIncompatible)
	case o.opts.Shared && !o.super.Shared && !o.forBackup:
		return fmt.Errorf("%w: Shared is set, and the store was made without it", ErrOptions)
	case !o.opts.ReadOnly && limits.Check(record.KeySize, longestRecord) != nil:
		return fmt.Errorf("%w: the store has records of up to %d bytes, and the device now takes only %d",
			ErrIncompatible, longestRecord, max(limits.MaxValue, limits.OversizeValue))
	}
	return nil
}
