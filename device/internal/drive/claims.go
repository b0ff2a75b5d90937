package drive

import (
	"fmt"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// Locker takes a lock that is shared for ReadOnly and exclusive for ReadWrite, or returns ErrLocked at once.
type Locker func(access device.Access) (unlock func(), err error)

// Claims keeps the claims made through one open device, so that closing it ends them. The zero value is ready.
type Claims struct {
	mu   sync.Mutex
	held map[*func()]struct{}
}

// Take claims with lock. The release that it returns may be called more than once, and after ReleaseAll.
func (c *Claims) Take(lock Locker, access device.Access) (release func(), err error) {
	unlock, err := lock(access)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held == nil {
		c.held = map[*func()]struct{}{}
	}
	c.held[&unlock] = struct{}{}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if _, held := c.held[&unlock]; held {
			delete(c.held, &unlock)
			unlock()
		}
	}, nil
}

// ReleaseAll ends every claim.
func (c *Claims) ReleaseAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for unlock := range c.held {
		(*unlock)()
	}
	clear(c.held)
}

// ProcessLocker returns a new lock for a device that no other process can reach.
func ProcessLocker(name string) Locker {
	var mu sync.RWMutex
	return func(access device.Access) (func(), error) {
		if access == device.ReadOnly && mu.TryRLock() {
			return mu.RUnlock, nil
		}
		if access != device.ReadOnly && mu.TryLock() {
			return mu.Unlock, nil
		}
		return nil, fmt.Errorf("%w: %s is claimed by another opener", device.ErrLocked, name)
	}
}
