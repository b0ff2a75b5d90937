package fscore

// A file system sizes its buffers and caches from its store's memory budget.
const (
	// The write buffer, the nodes and the extent trees may each take one part in so many of it.
	writeBufferShare, nodesShare, treesShare = 8, 8, 16
	// nodeMemory is about what a Node takes, with its name and its place in the table.
	nodeMemory = 400
	// One file's extent tree is kept for each budgetPerTree bytes of the budget, within these bounds.
	budgetPerTree, minTrees, maxTrees = 2 << 20, 4, 256
)

func treesWithin(budget int64) int { return int(min(max(budget/budgetPerTree, minTrees), maxTrees)) }

// NodeAllowance returns how many nodes the memory budget has room for. Those who hold references should keep to it.
func (fs *FS) NodeAllowance() int64 { return fs.memory.Limit() / nodesShare / nodeMemory }
