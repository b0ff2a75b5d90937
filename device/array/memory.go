package array

import "github.com/kvrangedb/kvr/device"

var _ device.MemoryUser = (*array)(nil)

func (a *array) Memory() (bytes int64) {
	for _, member := range a.members {
		if user, ok := member.(device.MemoryUser); ok {
			bytes += user.Memory()
		}
	}
	return bytes
}

func (a *array) LimitBuffers(bytes int64) {
	for _, member := range a.members {
		if user, ok := member.(device.MemoryUser); ok {
			user.LimitBuffers(bytes / int64(len(a.members)))
		}
	}
}
