package lease

import (
	"testing"
	"time"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/wire"
)

// A lease or a pin that fails its checksum has run out. One that passes it may say anything, and must not panic.
func FuzzLeaseAndPin(f *testing.F) {
	f.Add(wire.Append[uint64](nil, 1<<50, 1))
	f.Add(wire.Append[uint64](nil, 7, 1<<50, 3, 9))
	f.Fuzz(func(t *testing.T, body []byte) {
		dev, err := simkv.NewMemory(simkv.Config{})
		if err != nil || len(body) > 1<<10 {
			t.Skip("no record is this long")
		}
		defer dev.Close()
		for _, damage := range []byte{0, 1} {
			writer, pin := writerID(0, 1), slots(0).First
			writerValue, pinValue := writer.Wrap(nil, body), pin.Wrap(nil, body)
			writerValue[0] ^= damage
			pinValue[0] ^= damage
			if dev.Store(writer.Key(), writerValue) != nil || dev.Store(pin.Key(), pinValue) != nil {
				t.Fatal("the device refuses a record")
			}
			held, leaseErr := ReadWriter(dev, 0, 1)
			_, pinned, pinErr := OldestPin(dev, 0, time.Now())
			if leaseErr != nil || pinErr != nil || damage != 0 && (pinned || held.Until.After(time.Now())) {
				t.Errorf("with damage %d: lease %+v, %v; pinned %v, %v", damage, held, leaseErr, pinned, pinErr)
			}
		}
	})
}
