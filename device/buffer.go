package device

// Buffer is a device whose stores and deletes may wait in the memory of the process after they have returned.
type Buffer interface {
	// WriteOut lets every store and delete that returned before the call outlive the process. Unlike Flush, it does not
	// wait until they would outlive a power cut.
	WriteOut() error
}
