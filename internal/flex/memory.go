package flex

const (
	// nodeMemory is about what a node of an extent tree takes.
	nodeMemory = 2 << 10
	// leastCachedNodes is enough for a few paths from the root.
	leastCachedNodes = 32
)

// WithTreeMemory keeps the clean nodes of each space's tree to about so many bytes. Call it before the first Open.
func (e *Engine) WithTreeMemory(bytes int64) *Engine {
	e.tuning.cachedNodes = int(min(int64(e.tuning.cachedNodes), max(bytes/nodeMemory, leastCachedNodes)))
	return e
}
