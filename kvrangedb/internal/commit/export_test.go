package commit

// HistoryLen returns how many tables are kept for open transactions.
func (c *Committer) HistoryLen() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.history.tables)
}
