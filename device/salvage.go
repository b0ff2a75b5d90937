package device

// Salvager is a device that can say what [OpenSalvage] went around.
type Salvager interface {
	// PassedOver returns an [ErrCorrupt] for each loss because of which a key may be absent or have an earlier value.
	// It leaves out damage that a read of the key reports, and damage that cost nothing.
	PassedOver() []error
}

// PassedOver is [Salvager.PassedOver] on any device.
func PassedOver(dev Device) []error {
	if salvager, ok := dev.(Salvager); ok {
		return salvager.PassedOver()
	}
	return nil
}
