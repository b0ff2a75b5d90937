package values

// PackBytes returns what whole packs take.
func (c *Cache) PackBytes() int64 { return c.packs.used.Load() }

// ValueCapacity returns what single values may take.
func (c *Cache) ValueCapacity() int64 { return c.shards[0].capacity * int64(len(c.shards)) }
