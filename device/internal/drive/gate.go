// Package drive holds what the back ends for physical drives share: closing with commands in flight, claims that
// reach across processes, and a place for a listing's keys.
package drive

import (
	"cmp"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// Gate lets Close wait for the calls in progress while new ones fail at once. The zero value is open.
type Gate struct {
	mu     sync.RWMutex // orders inside.Add before inside.Wait
	shut   bool
	inside sync.WaitGroup
}

// Enter admits a call, which must Leave, or returns ErrClosed.
func (g *Gate) Enter() error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.shut {
		return device.ErrClosed
	}
	g.inside.Add(1)
	return nil
}

// EnterRead is Enter for a command, unless its limit check failed with invalid.
func (g *Gate) EnterRead(invalid error) error {
	if invalid != nil {
		return cmp.Or(g.Err(), invalid)
	}
	return g.Enter()
}

// EnterWrite is EnterRead for a command that a read-only device refuses.
func (g *Gate) EnterWrite(readOnly bool, invalid error) error {
	if readOnly {
		invalid = device.ErrReadOnly
	}
	return g.EnterRead(invalid)
}

// Leave ends a call that was admitted.
func (g *Gate) Leave() { g.inside.Done() }

// Err returns ErrClosed once Shut has been called, so that a long call can give up.
func (g *Gate) Err() error {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.shut {
		return device.ErrClosed
	}
	return nil
}

// Shut admits no more calls and waits for those inside. Every call but the first returns ErrClosed.
func (g *Gate) Shut() error {
	g.mu.Lock()
	again := g.shut
	g.shut = true
	g.mu.Unlock()
	if again {
		return device.ErrClosed
	}
	g.inside.Wait()
	return nil
}
