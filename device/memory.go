package device

// MemoryUser is a device whose buffers and tables take enough of the process's memory to count against a budget.
// Neither method sends a command.
type MemoryUser interface {
	// Memory returns the bytes that it holds. That leaves out the records of a device that is itself in memory.
	Memory() int64
	// LimitBuffers keeps its buffers from growing past so many bytes, but for what one command needs.
	LimitBuffers(bytes int64)
}
