package catalog

import (
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// leftovers follows the position, in a device's journal, after which lies all that a sweep would have to delete if
// the store crashed now. That is what the commits outside the index and the job at work have written, and the
// manifests that are not deleted yet. With no journal, every position is empty.
type leftovers struct {
	// inherited is that of the manifest which the epoch was loaded from.
	inherited device.Position
	// commits is where the commits outside the index begin.
	commits device.Position
	// What commits was as each recent manifest was begun, which was before that was stored.
	recent []attempt
}

type attempt struct {
	manifest uint64
	commits  device.Position
}

// forManifest returns the position for the next manifest.
func (l *leftovers) forManifest(manifests *manifest.Writer, unswept bool, job *Pick) device.Position {
	since := l.commits
	if job != nil {
		since = job.since
	}
	l.recent = append(l.recent, attempt{manifests.Head().Number + 1, since})
	oldest, hasInherited := manifests.Undeleted()
	// An attempt can fill a later slot than it meant to, so one from before the oldest is kept.
	for len(l.recent) > 1 && l.recent[1].manifest < oldest {
		l.recent = slices.Delete(l.recent, 0, 1)
	}
	if unswept || hasInherited {
		return l.inherited
	}
	return l.recent[0].commits
}

// LeftoversFrom returns the position after which lies all that earlier epochs left behind.
func (c *Catalog) LeftoversFrom() device.Position {
	c.AssertInside()
	return c.leftovers.inherited
}
