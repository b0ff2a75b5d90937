package array

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/kvrangedb/kvr/device"
)

// pageKeys is how many keys a member hands to the caller's goroutine at a time.
const pageKeys = 256

var errStopped = errors.New("the listing was stopped")

// page is some of a member's keys, or the error that ended its listing.
type page struct {
	joined []byte
	ends   []int // of each key in joined
	err    error
}

func (a *array) List(prefix device.Prefix, visit func(key []byte) error) error {
	return a.ListMany([]device.Prefix{prefix}, visit)
}

// ListMany has all members list at once, and calls visit on the caller's goroutine.
func (a *array) ListMany(prefixes []device.Prefix, visit func(key []byte) error) error {
	a.meter.Lists.Add(1)
	var stopped atomic.Bool
	places := make([]int, len(a.members))
	for place := range places {
		places[place] = place
	}
	pages := fanIn(places, len(places), func(place int, pages chan<- page) {
		var p page
		err := device.ListMany(a.members[place], prefixes, func(key []byte) error {
			if stopped.Load() {
				return errStopped
			}
			// What other software left on a member is not the array's, unless the array would look for it there.
			if isReserved(key) || a.place(key) != place && a.copyPlace(key) != place {
				return nil
			}
			p.joined = append(p.joined, key...)
			if p.ends = append(p.ends, len(p.joined)); len(p.ends) == pageKeys {
				pages <- p
				p = page{}
			}
			return nil
		})
		p.err = blame(place, err)
		pages <- p
	})
	defer drain(pages)
	defer stopped.Store(true)
	for p := range pages {
		start := 0
		for _, end := range p.ends {
			if err := visit(slices.Clip(p.joined[start:end])); err != nil {
				return err
			}
			start = end
		}
		if p.err != nil {
			return p.err
		}
	}
	return nil
}
