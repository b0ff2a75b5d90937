package array

import (
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device"
)

// An array is formed in two steps, since a power cut may keep any subset of the writes on any member:
//
//  1. Every member gets a durable label that says "forming".
//  2. Every member gets a durable label that says "formed". Only then is data written.
//
// So if any label says "formed", a device without a label of that array is not a member, whatever was lost. And if
// none does, there is no data, and forming can start over.

// assemble returns the members by place.
func assemble(members []device.Device, mode device.Mode) ([]device.Device, error) {
	labels, err := readLabels(members)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(labels, func(l label) bool { return l.state != formed }) {
		return complete(members, mode)
	}
	placed, err := arrange(members, labels)
	if err != nil || mode.ReadOnly() {
		return placed, err
	}
	// A process that was killed in step 2 may have left labels that are visible and not yet durable.
	return placed, flushAll(members)
}

// complete takes the steps that remain, with other openers kept out.
func complete(members []device.Device, mode device.Mode) ([]device.Device, error) {
	access := device.ReadWrite
	if mode.ReadOnly() {
		access = device.ReadOnly
	}
	release, err := claimAll(members, access)
	if err != nil {
		return nil, fmt.Errorf("%w (is it in use, or listed twice?)", err)
	}
	defer release()
	labels, err := readLabels(members)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(labels, isFormed) {
		if mode != device.OpenOrCreate {
			return nil, fmt.Errorf("%w: the devices have not been made into an array", device.ErrNoStore)
		}
		if labels, err = begin(members); err != nil {
			return nil, err
		}
	}
	placed, err := arrange(members, labels)
	if err != nil || mode.ReadOnly() {
		return placed, err
	}
	return placed, writeLabels(members, labels, formed)
}

func isFormed(l label) bool { return l.state == formed }

// begin takes step 1.
func begin(members []device.Device) ([]label, error) {
	var id [16]byte
	rand.Read(id[:])
	labels := make([]label, len(members))
	for i := range labels {
		labels[i] = label{place: i, count: len(members), array: id}
	}
	if err := writeLabels(members, labels, forming); err != nil {
		return nil, err
	}
	// Reading back finds two names for one device, if claims did not.
	return readLabels(members)
}

// arrange checks that the labels are those of one whole array, and returns the members by place.
func arrange(members []device.Device, labels []label) ([]device.Device, error) {
	first := max(0, slices.IndexFunc(labels, isFormed))
	want := labels[first]
	placed := make([]device.Device, want.count)
	for i, l := range labels {
		switch {
		case l.state == blank:
			return nil, fmt.Errorf("%w: device %d is absent, erased or new, and an array cannot take a new member",
				ErrMembers, i+1)
		case l.array != want.array || l.count != want.count:
			return nil, fmt.Errorf("%w: devices %d and %d belong to different arrays", ErrMembers, first+1, i+1)
		case placed[l.place] != nil:
			return nil, fmt.Errorf("%w: device %d is member %d again, or a copy of it", ErrMembers, i+1, l.place+1)
		}
		placed[l.place] = members[i]
	}
	if place := slices.Index(placed, nil); place >= 0 {
		return nil, fmt.Errorf("%w: member %d of %d is missing", ErrMembers, place+1, want.count)
	}
	return placed, nil
}
