package lease

import (
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
)

func init() { device.RegisterPins(isPin) }

// isPin tells a replica's pin from other records, and by its epoch from a writer's lease.
func isPin(key []byte) bool {
	id, ok := record.ParseKey(key)
	return ok && id.Kind == record.Lease && id.Epoch == 0
}
