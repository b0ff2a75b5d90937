package array

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/internal/base/arraymember"
)

var modes = []device.Mode{device.OpenOrCreate, device.OpenExisting, device.OpenReadOnly}

// seeds returns how many of n random runs to make.
func seeds(n uint64) uint64 {
	if testing.Short() {
		return n / 5
	}
	return n
}

func writes(drives []*simkv.Device) (n uint64) {
	for _, d := range drives {
		n += d.Counters().Writes + d.Counters().Deletes
	}
	return n
}

func TestWrongMembersAreRefusedUntouched(t *testing.T) {
	d := newDrives(t, queued, queued, queued, queued, queued, queued, queued, queued)
	fill(t, mustArray(t, d[:3]...), 10)
	mustArray(t, d[3:6]...)
	blank, clone := d[6], d[7]
	label, err := d[0].Retrieve([]byte(arraymember.Key), nil)
	must(t, errors.Join(err, clone.Store([]byte(arraymember.Key), label)))
	before := writes(d)
	for words, members := range map[string][]*simkv.Device{
		"member 2 of 3 is missing":     {d[0], d[2]},
		"member 1 of 3 is missing":     {d[1]},
		"device 1 is absent, erased":   {blank, d[1], d[2]},
		"device 4 is absent, erased":   {d[0], d[1], d[2], blank},
		"devices 1 and 2 belong to":    {d[0], d[4], d[2]},
		"device 3 is member 1 again":   {d[0], d[1], clone},
		"device 4 is member 2 again, ": {d[0], d[1], d[2], d[1]},
	} {
		for _, mode := range modes {
			_, err := newArray(mode, members...)
			if !errors.Is(err, ErrMembers) || !errors.Is(err, device.ErrIncompatible) || !strings.Contains(err.Error(), words) {
				t.Errorf("mode %d: got %v, want %q", mode, err, words)
			}
		}
	}
	_, err = newArray(device.OpenOrCreate, blank, blank)
	wantError(t, "one new device twice", err, device.ErrLocked)
	for _, mode := range modes[1:] {
		_, err = newArray(mode, blank)
		wantError(t, "no array", err, device.ErrNoStore)
	}
	if n := writes(d) - before; n != 0 {
		t.Errorf("the refused openings wrote %d times", n)
	}
}

func TestMembersInAnyOrder(t *testing.T) {
	d := newDrives(t, queued, queued, queued)
	must(t, d[1].Store([]byte("foreign"), []byte("foreign")))
	keys := fill(t, mustArray(t, d...), 100)
	before := writes(d)
	for _, mode := range modes {
		a, err := newArray(mode, d[2], d[0], d[1])
		must(t, err)
		wantFilled(t, a, keys)
		if mode == device.OpenReadOnly {
			wantError(t, "Delete", a.Delete(keys[0]), device.ErrReadOnly)
		}
	}
	if n := writes(d) - before; n != 0 {
		t.Errorf("reopening wrote %d times", n)
	}
	wantFilled(t, d[1], [][]byte{[]byte("foreign")})
}

// Each member stops after its own number of commands. Then the process has died, or the power has failed and each
// member loses its own share of what was not flushed.
func TestCrashesWhileForming(t *testing.T) {
	volatile := simkv.Config{Volatile: true}
	stopped := errors.New("stopped")
	for seed := range seeds(1500) {
		random := rand.New(rand.NewPCG(seed, 0))
		drives := newDrives(t, volatile, volatile, volatile)
		var flushed [][]byte
		for range 4 {
			for _, d := range drives {
				var mu sync.Mutex
				left := random.IntN(14)
				d.SetHook(func(simkv.Command) simkv.Fault {
					mu.Lock()
					defer mu.Unlock()
					if left--; left < 0 {
						return simkv.Fault{Err: stopped}
					}
					return simkv.Fault{}
				})
			}
			a, err := newArray(device.OpenOrCreate, drives...)
			if err != nil && !errors.Is(err, stopped) {
				t.Fatalf("seed %d: %v", seed, err)
			}
			for _, d := range drives {
				d.SetHook(nil)
			}
			if err == nil {
				wantFilled(t, a, flushed)
				if keys := fill(t, a, 20); random.IntN(2) == 0 {
					flushed = keys
					must(t, a.Flush())
				}
			}
			if random.IntN(3) > 0 {
				for i, d := range drives {
					drives[i] = d.CutPower(func() bool { return random.IntN(2) == 0 })
				}
			}
			random.Shuffle(len(drives), func(i, j int) { drives[i], drives[j] = drives[j], drives[i] })
			// A member that holds any data must never be taken for a new device.
			for _, d := range drives {
				if len(d.Keys()) > 1 {
					_, err := newArray(device.OpenOrCreate, d, newDrives(t, volatile)[0])
					wantError(t, fmt.Sprint("seed ", seed), err, ErrMembers)
				}
			}
		}
		wantFilled(t, mustArray(t, drives...), flushed)
	}
}

func TestLabelFormat(t *testing.T) {
	l := label{state: formed, place: 2, count: 4, array: [16]byte([]byte("0123456789abcdef"))}
	b := l.encode()
	const want = "4b565241" + "01" + "02" + "0200" + "0400" + "30313233343536373839616263646566" + "3b6b456c494ab9ce"
	if got := hex.EncodeToString(b); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for bit := range 8 * len(b) {
		damaged := slices.Clone(b)
		damaged[bit/8] ^= 1 << (bit % 8)
		_, err := decodeLabel(damaged)
		wantError(t, "a flipped bit", err, device.ErrCorrupt)
	}
	newer := []byte("KVRA\x02 and whatever follows")
	_, err := decodeLabel(binary.LittleEndian.AppendUint64(newer, xxh3.Hash(newer)))
	wantError(t, "a newer label", err, device.ErrIncompatible)
}

func FuzzDecodeLabel(f *testing.F) {
	f.Add(label{state: forming, count: 1}.encode()[:labelSize-checksumSize])
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, b := range [][]byte{body, binary.LittleEndian.AppendUint64(slices.Clone(body), xxh3.Hash(body))} {
			l, err := decodeLabel(b)
			if err == nil && !slices.Equal(l.encode(), b) {
				t.Errorf("%x decoded as %+v", b, l)
			}
			if err != nil && !errors.Is(err, device.ErrCorrupt) && !errors.Is(err, device.ErrIncompatible) {
				t.Error(err)
			}
		}
	})
}

func TestSplitAddress(t *testing.T) {
	for address, want := range map[string][]string{
		`a`:                                    {`a`},
		`nvme:/a,sim:b?x=1&y=%2C`:              {`nvme:/a`, `sim:b?x=1&y=%2C`},
		`a\,b,c\\,d\e\`:                        {`a,b`, `c\`, `d\e\`},
		``:                                     nil,
		`a,`:                                   nil,
		`a,,b`:                                 nil,
		`a,array:b`:                            nil,
		strings.Repeat("a,", maxMembers) + "a": nil,
	} {
		got, err := splitAddress(address)
		if want == nil {
			wantError(t, address, err, device.ErrLocation)
		} else if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v, want %q", address, got, err, want)
		}
	}
}

func TestDirectoriesByLocation(t *testing.T) {
	t.Chdir(t.TempDir())
	_, err := device.Open(`array:a,b\,c`, device.OpenExisting)
	wantError(t, "before creation", err, device.ErrNoStore)

	a, err := device.Open(`array:a,b\,c`, device.OpenOrCreate)
	must(t, err)
	keys := fill(t, a, 100)
	_, err = device.Open(`array:a,b\,c`, device.OpenOrCreate)
	wantError(t, "a second opener", err, device.ErrLocked)
	must(t, a.Close())

	for _, mode := range modes {
		_, err = device.Open(`array:a,typo`, mode)
		if !errors.Is(err, ErrMembers) || errors.Is(err, device.ErrNoStore) {
			t.Errorf("mode %d with an absent member: %v", mode, err)
		}
		a, err = device.Open(`array:b\,c,a`, mode)
		must(t, err)
		wantFilled(t, a, keys)
		must(t, a.Close())
	}
	if entries, _ := os.ReadDir("."); len(entries) != 2 || entries[1].Name() != "b,c" {
		t.Errorf("the directories are %v", entries)
	}
}
