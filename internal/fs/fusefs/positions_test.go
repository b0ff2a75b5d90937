package fusefs

import (
	"bytes"
	"fmt"
	"math"
	"testing"
)

func TestPositionsAreValidOffsets(t *testing.T) {
	for _, name := range []string{"\x01", "a", "ab", "abc", "\xff\xff\xff"} {
		position := positionOf([]byte(name))
		if position <= afterDotDot || position > math.MaxInt64 || !bytes.HasPrefix([]byte(name), prefixOf(position)) {
			t.Errorf("%q has position %#x and prefix %q", name, position, prefixOf(position))
		}
	}
}

// A walk of a huge tree lists many directories while the listing of their parent waits.
func TestAWaitingListingOutlastsAnyNumberOfOthers(t *testing.T) {
	var cache pageCache
	list := func(dir uint64) (position uint64) {
		p := newPage(dir)
		for i := range 50 {
			name := fmt.Append(nil, "name", i)
			position = positionOf(name)
			p.add(position, name)
		}
		cache.keep(p)
		return position
	}
	waiting := list(1)
	for dir := range uint64(5000) {
		if _, found := cache.resolve(nil, dir+2, list(dir+2)); !found {
			t.Fatal("the newest page is unknown")
		}
	}
	if name, _ := cache.resolve(nil, 1, waiting); string(name) != "name49" || len(cache.byDir) > 2500 {
		t.Errorf("got %q, with %d directories remembered", name, len(cache.byDir))
	}
}
