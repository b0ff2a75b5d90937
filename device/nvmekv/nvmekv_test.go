//go:build linux

package nvmekv

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
)

var testKey = []byte("key1")

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestConformance(t *testing.T) {
	useOwnLockDir(t)
	for name, adjust := range map[string]func(*fake){
		"list-stops":             func(f *fake) { f.controller[77], f.strictDelete = 1, true },
		"list-wraps":             func(f *fake) { f.controller[77], f.wraps = 1, true },
		"no-transfer-limit":      func(f *fake) { f.controller[77], f.controller[525] = 0, 0 },
		"iommu":                  func(f *fake) { f.controller[77], f.kernelLimit = 0, iommuLimit },
		"no-stated-size":         func(f *fake) { le.PutUint64(f.namespace[:], math.MaxUint64) },
		"unaligned-format-limit": func(f *fake) { le.PutUint32(f.namespace[76:], 40001) },
	} {
		t.Run(name, func(t *testing.T) {
			devicetest.Run(t, func(t *testing.T) device.Device {
				f := newFake(t)
				adjust(f)
				return f.mustOpen()
			})
		})
	}
}

func TestCommandBytes(t *testing.T) {
	f := newFake(t)
	dev := f.mustOpen()
	long := []byte("0123456789abcdef")
	must(t, errors.Join(dev.Store(long, []byte("value")), dev.Create([]byte("short"), nil)))
	_, retrieveErr := dev.Retrieve(long, nil)
	_, existErr := dev.Exist([]byte("x"))
	must(t, errors.Join(retrieveErr, existErr, dev.Delete(long), dev.Flush()))
	must(t, dev.List(device.Prefix{}, func([]byte) error { return nil }))

	// Left out, and checked to be zero: the metadata fields, dwords 12 and 13, and the result. The fake checks the address.
	want := []string{
		// opcode nsid    cdw2-3           data_len cdw10    cdw11    cdw14-15         timeout
		"06000000 07000000 0000000000000000 00100000 03000000 00000000 0000000000000000 30750000", // descriptors
		"06000000 00000000 0000000000000000 00100000 01000000 00000000 0000000000000000 30750000", // controller
		"06000000 07000000 0000000000000000 00100000 05000000 00000001 0000000000000000 30750000", // namespace
		"01000000 07000000 3031323334353637 05000000 05000000 10000000 3839616263646566 30750000", // store
		"01000000 07000000 73686f7274000000 00000000 00000000 05020000 0000000000000000 30750000", // create
		"02000000 07000000 3031323334353637 00800000 00800000 10000000 3839616263646566 30750000", // retrieve
		"14000000 07000000 7800000000000000 00000000 00000000 01000000 0000000000000000 30750000", // exist
		"10000000 07000000 3031323334353637 00000000 00000000 10000000 3839616263646566 30750000", // delete
		"00000000 07000000 0000000000000000 00000000 00000000 00000000 0000000000000000 30750000", // flush
		"06000000 07000000 0000000000000000 00000200 00000200 00000000 0000000000000000 30750000", // list
		"06000000 07000000 73686f7274000000 00000200 00000200 05000000 0000000000000000 30750000", // list on
	}
	var got []string
	for _, c := range append(f.admin, f.io...) {
		got = append(got, fmt.Sprintf("%x %x %x %x %x %x %x %x",
			c[:4], c[4:8], c[8:16], c[36:40], c[40:44], c[44:48], c[56:64], c[64:68]))
		if rest := fmt.Sprintf("%x%x%x%x", c[16:24], c[32:36], c[48:56], c[68:]); strings.Trim(rest, "0") != "" {
			t.Errorf("unused fields are set in %s", hex.EncodeToString(c[:]))
		}
	}
	if got, want := strings.Join(got, "\n"), strings.Join(want, "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestOtherNamespacesReceiveNoIO(t *testing.T) {
	for name, adjust := range map[string]func(*fake){
		"block":              func(f *fake) { f.descriptors = []byte{4, 1, 0, 0, 0} },
		"zoned":              func(f *fake) { f.descriptors = []byte{4, 1, 0, 0, 2} },
		"no command set":     func(f *fake) { f.descriptors = f.descriptors[:12] },
		"no descriptors":     func(f *fake) { f.descriptors = nil },
		"look-alike in name": func(f *fake) { f.descriptors = []byte{1, 8, 0, 0, 4, 1, 0, 0, 1, 0, 0, 0} },
		"empty descriptor":   func(f *fake) { f.descriptors = []byte{4, 0, 0, 0, 1} },
		"old controller":     func(f *fake) { f.adminFailure.status = 0x4002 },
		"no rights":          func(f *fake) { f.adminFailure.errno = unix.EACCES },
		"unusable format":    func(f *fake) { f.namespace[29] = 3 },
	} {
		for _, mode := range []device.Mode{device.OpenOrCreate, device.OpenReadOnly} {
			f := newFake(t)
			adjust(f)
			_, err := f.open(mode)
			wantError(t, name, err, device.ErrIncompatible)
			if len(f.io) != 0 {
				t.Errorf("%s: %d I/O commands were sent", name, len(f.io))
			}
			if name == "no rights" && !strings.Contains(fmt.Sprint(err), "CAP_SYS_ADMIN") {
				t.Errorf("%v does not say what to do", err)
			}
		}
	}
}

func TestOpenRefusesWhatIsNoNamespace(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, []byte("text"), 0o600))
	for path, want := range map[string]error{
		"": device.ErrLocation, file: device.ErrIncompatible, t.TempDir(): device.ErrIncompatible,
		file + "-absent": os.ErrNotExist,
	} {
		_, err := device.Open("nvme:"+path, device.OpenOrCreate)
		wantError(t, path, err, want)
	}
	_, err := openNode(file, device.OpenOrCreate, systemIoctl)
	wantError(t, "the real system call on a plain file", err, unix.ENOTTY)
}

func TestLimitsAndUsageComeFromIdentify(t *testing.T) {
	for _, c := range []struct {
		mdts                            byte
		formatMax, grain                uint32
		maxValue, oversize, optimalSize int
	}{
		{5, 2 << 20, 0, 128 << 10, 0, 4096},
		{6, 2 << 20, 0, 128 << 10, 256 << 10, 4096},
		{0, 2 << 20, 512, 128 << 10, 504 << 10, 4096},
		{0, 200 << 10, 1 << 20, 128 << 10, 200 << 10, 128 << 10},
		{200, 1<<32 - 1, 16384, 128 << 10, 504 << 10, 16384},
		{5, 1000, 1<<32 - 1, 1000, 0, 1000},
	} {
		f := newFake(t)
		f.controller[77], f.namespace[25], f.namespace[29] = c.mdts, 1, 1
		le.PutUint32(f.namespace[32:], c.grain)
		le.PutUint16(f.namespace[88:], 12)
		le.PutUint32(f.namespace[92:], c.formatMax)
		dev := f.mustOpen()
		l := dev.Limits()
		got := [...]int{l.MinKey, l.MaxKey, l.MaxValue, l.OversizeValue, l.OptimalValue}
		if got != [...]int{1, 12, c.maxValue, c.oversize, c.optimalSize} {
			t.Errorf("%+v gave %+v", c, l)
		}
		must(t, dev.Store(testKey, make([]byte, 300)))
		if usage, err := dev.Usage(); err != nil || usage != (device.Usage{Used: 300, Capacity: 1 << 30}) {
			t.Errorf("usage %+v, %v", usage, err)
		}
	}
}

func TestSizesThatNoDriveHasAreUnknown(t *testing.T) {
	usageOf := func(used, capacity uint64) (device.Usage, error) {
		var data identifyData
		le.PutUint64(data[0:], capacity)
		le.PutUint64(data[16:], used)
		return data.usage()
	}
	for _, size := range []uint64{math.MaxUint64, 1 << 63, math.MaxInt64} {
		if usage, err := usageOf(100, size); usage != (device.Usage{Used: 100}) || err != nil {
			t.Errorf("a capacity of %#x gave %+v, %v", size, usage, err)
		}
		if usage, err := usageOf(size, size); usage != (device.Usage{}) || err != nil {
			t.Errorf("%#x for both figures gave %+v, %v", size, usage, err)
		}
		if usage, err := usageOf(size, 1<<30); err == nil {
			t.Errorf("%#x bytes in use gave %+v", size, usage)
		}
	}
}

func TestFailedIdentifyGivesNoUsage(t *testing.T) {
	f := newFake(t)
	dev := f.mustOpen()
	f.adminFailure = outcome{errno: unix.ENODEV}
	if usage, err := dev.Usage(); !errors.Is(err, unix.ENODEV) {
		t.Errorf("got %+v, %v", usage, err)
	}
}

func TestStatusesAndRetries(t *testing.T) {
	notReady := outcome{status: 0x82}
	for name, c := range map[string]struct {
		failures []outcome
		want     error
		commands int
	}{
		"not ready, then ready":   {[]outcome{notReady, notReady}, nil, 3},
		"out of kernel memory":    {[]outcome{{errno: unix.ENOMEM}}, nil, 2},
		"do not retry":            {[]outcome{{status: 0x4082}}, status(0x4082), 1},
		"full":                    {[]outcome{{status: 0x81}}, device.ErrNoSpace, 1},
		"reserved":                {[]outcome{{status: 0x4083}}, device.ErrLocked, 1},
		"value size":              {[]outcome{{status: 0x85}}, device.ErrValueSize, 1},
		"key size":                {[]outcome{{status: 0x2086}}, device.ErrKeySize, 1},
		"unrecovered":             {[]outcome{{status: 0x88}}, device.ErrCorrupt, 1},
		"write-protected":         {[]outcome{{status: 0x4020}}, device.ErrReadOnly, 1},
		"same code, other type":   {[]outcome{{status: 0x4187}}, status(0x4187), 1},
		"time-out":                {[]outcome{{errno: unix.EINTR}}, os.ErrDeadlineExceeded, 1},
		"unplugged":               {[]outcome{{errno: unix.ENODEV}}, unix.ENODEV, 1},
		"delay past the time-out": {[]outcome{{status: 0x1882}}, status(0x1882), 1},
		"never ready":             {slices.Repeat([]outcome{notReady}, 20), status(0x82), 9},
		// The second attempt finds the first one's key. ErrExists would say that nothing was stored.
		"failure after the effect": {[]outcome{{status: 0x06, executed: true}}, status(0x06), 2},
	} {
		f := newFake(t)
		le.PutUint16(f.controller[132:], 600) // the third retry delay is a minute
		dev := f.mustOpen()
		f.fail(c.failures...)
		wantError(t, name, dev.Create(testKey, nil), c.want)
		if len(f.io) != c.commands {
			t.Errorf("%s: %d commands, want %d", name, len(f.io), c.commands)
		}
		f.fail()
	}
}

func TestFlush(t *testing.T) {
	f := newFake(t)
	dev := f.mustOpen()
	f.fail(outcome{status: 0x4082})
	wantError(t, "a flush that never started", dev.Flush(), status(0x4082))
	must(t, dev.Flush())
	f.fail(outcome{status: 0x280})
	for _, err := range []error{dev.Flush(), dev.Flush(), dev.Close()} {
		wantError(t, "after a flush failed on the medium", err, status(0x280))
	}

	for cache := range byte(2) {
		f.fail()
		f.controller[525] = cache
		must(t, f.mustOpen().Close())
		if len(f.io) != int(cache) {
			t.Errorf("Close sent %d flushes with the cache bit at %d", len(f.io), cache)
		}
	}
}

func TestReadOnlySendsNoWrite(t *testing.T) {
	f := newFake(t)
	dev, err := f.open(device.OpenReadOnly)
	must(t, err)
	_, claimErr := dev.Claim(device.ReadWrite)
	for _, err := range []error{dev.Store(testKey, nil), dev.Create(testKey, nil), dev.Delete(testKey), claimErr} {
		wantError(t, "a write", err, device.ErrReadOnly)
	}
	if must(t, dev.Close()); len(f.io) != 0 {
		t.Errorf("%d commands were sent", len(f.io))
	}
}

func TestValueThatNoTransferCarries(t *testing.T) {
	f := newFake(t)
	f.pairs[string(testKey)] = make([]byte, 1<<20)
	_, err := f.mustOpen().Retrieve(testKey, nil)
	wantError(t, "Retrieve", err, device.ErrValueSize)
}

// listedFake has n keys of every length under the prefix "mine", and as many of other software, on small pages.
func listedFake(t *testing.T, n int, wraps bool) *fake {
	f := newFake(t)
	f.controller[77], f.wraps = 1, wraps
	for i := range n {
		f.pairs[fmt.Sprintf("mine%d%s", i, strings.Repeat(".", i%9))] = nil
		f.pairs[fmt.Sprint(i)] = nil
	}
	return f
}

func TestListBesideAWriter(t *testing.T) {
	for _, wraps := range []bool{false, true} {
		for _, n := range []int{0, 1, 1500} {
			dev := listedFake(t, n, wraps).mustOpen()
			var writer errgroup.Group
			writer.Go(func() error {
				for {
					if err := errors.Join(dev.Store(testKey, nil), dev.Delete(testKey)); err != nil {
						return err
					}
				}
			})
			for range 3 {
				visits, seen := 0, map[string]bool{}
				must(t, dev.List(device.Prefix([]byte("mine")), func(key []byte) error {
					visits, seen[string(key)] = visits+1, true
					return nil
				}))
				if len(seen) != n || visits != n {
					t.Errorf("wraps %t: %d visits to %d of %d keys", wraps, visits, len(seen), n)
				}
			}
			must(t, dev.Close())
			wantError(t, "the writer", writer.Wait(), device.ErrClosed)
		}
	}
}

func TestListManyReadsTheDriveOnce(t *testing.T) {
	f := listedFake(t, 1500, false)
	dev, ignore := f.mustOpen(), func([]byte) error { return nil }
	must(t, dev.List(device.Prefix{1}, ignore))
	onePass := len(f.io)
	f.fail()
	must(t, device.ListMany(dev, []device.Prefix{{1}, {2}, {3}, {4}, {5}, {6}}, ignore))
	if len(f.io) != onePass {
		t.Errorf("six prefixes took %d commands, and one takes %d", len(f.io), onePass)
	}
}

func TestListReportsLosingItsPlace(t *testing.T) {
	for _, wraps := range []bool{false, true} {
		f := listedFake(t, 1500, wraps)
		f.beforeList = func(start string) { delete(f.pairs, start) } // as other software might
		wantError(t, "List", f.mustOpen().List(device.Prefix{}, func([]byte) error { return nil }), errUnstableListing)
	}
}

func TestClaimCoversEveryNodeOfADrive(t *testing.T) {
	useOwnLockDir(t)
	f, other := newFake(t), newFake(t)
	copy(other.controller[4:], "serial 2")
	first, second := f.mustOpen(), f.mustOpen()
	_, err := first.Claim(device.ReadWrite)
	must(t, err)
	_, err = second.Claim(device.ReadOnly)
	wantError(t, "a claim through another node", err, device.ErrLocked)
	_, err = other.mustOpen().Claim(device.ReadWrite)
	must(t, errors.Join(err, first.Close()))
	_, err = second.Claim(device.ReadWrite)
	must(t, err)
}

func FuzzDriveReplies(f *testing.F) {
	f.Add([]byte{2, 0, 0, 0, 1, 0, 'a', 0, 3, 0, 'a', 'b', 'c', 0, 0, 0})
	f.Add([]byte{4, 1, 0, 0, 1})
	f.Add(newFake(f).namespace[:100])
	f.Fuzz(func(t *testing.T, reply []byte) {
		if _, err := decodePage(reply); err != nil {
			wantError(t, "decodePage", err, device.ErrCorrupt)
		}
		var data identifyData
		copy(data[:], reply)
		if _, err := data.keyValueNames(); err != nil {
			wantError(t, "keyValueNames", err, device.ErrIncompatible)
		}
		if l, err := data.limits(maxMapped); err == nil && (l.MaxKey > 16 || l.MaxValue > maxMapped || l.OptimalValue < 1) {
			t.Errorf("limits %+v", l)
		}
	})
}
