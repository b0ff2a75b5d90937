package index

import (
	"errors"
	"fmt"

	"github.com/kvrangedb/kvr/device"
)

// ErrLost is the damage that a read meets where Edit.Excise has given entries up. It wraps device.ErrCorrupt.
var ErrLost = fmt.Errorf("%w: entries were lost with an index block", device.ErrCorrupt)

// ErrNewDamage comes with the first damage that maintenance meets in a partition. Later edits only add to that
// partition, until Edit.Excise has rewritten it, so the work that failed is worth trying again.
var ErrNewDamage = errors.New("the index will work around it")
