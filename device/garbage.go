package device

// Laggard is a device that frees the room of dead records in the background, and can fall behind with that.
type Laggard interface {
	// OverdueGarbage returns the bytes that it is working to free. It sends no command.
	OverdueGarbage() int64
}

// OverdueGarbage returns that of a [Laggard], and 0 for any other device.
func OverdueGarbage(dev Device) int64 {
	if laggard, ok := dev.(Laggard); ok {
		return laggard.OverdueGarbage()
	}
	return 0
}
