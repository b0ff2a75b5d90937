package simkv

import (
	"fmt"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// claims admits one writer or many readers of one open device.
type claims struct {
	mu      sync.Mutex
	holders int
	access  device.Access // of the holders
}

func (c *claims) take(access device.Access) (release func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.holders > 0 && c.access == device.ReadWrite:
		return nil, fmt.Errorf("%w: a writer has it open", device.ErrLocked)
	case c.holders > 0 && access == device.ReadWrite:
		return nil, fmt.Errorf("%w: a reader has it open", device.ErrLocked)
	}
	c.holders++
	c.access = access
	return sync.OnceFunc(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.holders--
	}), nil
}
