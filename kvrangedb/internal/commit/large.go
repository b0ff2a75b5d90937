package commit

import "github.com/kvrangedb/kvr/internal/base/cpu"

// A commit is copied into the log under the commit lock, and the device is written afterwards. A large one would so be in
// memory twice. It streams instead: the log releases the lock before each record, and stores those that are sealed.
// Other commits and rotations wait until it is whole, as they would for the lock. Syncs and readers do not.

// A batch is large from one part in this many of a memtable's size.
const largeShare = 2

func (c *Committer) isLarge(b *Batch) bool {
	return b.entries.Size() >= c.config.Sizes.Load().Memtable/largeShare
}

// startStreaming needs the lock. The active table stays so until stopStreaming.
func (c *Committer) startStreaming() {
	c.streaming = true
	c.active.holders++
	c.log.SetStreaming(true)
}

func (c *Committer) stopStreaming() {
	c.streaming = false
	c.active.holders--
	c.log.SetStreaming(false)
	c.holdersLeft.Broadcast()
}

// awaitStreaming returns once no commit is streaming. It may release the lock meanwhile.
func (c *Committer) awaitStreaming() {
	for c.streaming {
		c.awaitHolders()
	}
}

// awaitHolders releases the lock until holdersLeft is signalled.
func (c *Committer) awaitHolders() {
	place := c.waiters
	c.waiters++
	c.holdersLeft.Wait()
	c.mu.Unlock()
	cpu.AwaitTurn(place)
	c.mu.Lock()
	c.waiters--
}
