package scatter

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

const packSize = 4096

func key(i int) []byte { return fmt.Appendf(nil, "%09d", i) }

// thousands is an index whose neighbourhoods have a thousand keys.
type thousands struct{}

func (thousands) NeighbourhoodEnd(key []byte) []byte { return append(key[:6:6], 0xFF) }

func newAccount(maxMemory int) *Account {
	return NewAccount(NewInbox(packSize, maxMemory, func() uint64 { return 0 }))
}

// scan reports values of 100 bytes that each took a read.
func (a *Account) scan(from, n int) {
	a.inbox.Report(key(from), key(from+n-1), Tally{Values: n, Bytes: int64(100 * n), Reads: n})
}

func (a *Account) dueRanges() (due []string) {
	a.Update(thousands{})
	a.Spend(func(r *Range) bool {
		due = append(due, fmt.Sprintf("%s-%s", r.Start, r.End[:len(r.End)-1]))
		return true
	})
	return due
}

func TestValuesInOrderWasteNothing(t *testing.T) {
	for _, size := range []int{20, 100, 1000, 1400, 2048} {
		for n := 1; n < 600; n++ {
			perPack := packSize / size
			tally := Tally{Values: n, Bytes: int64(n * size), Reads: 1 + (n+perPack-2)/perPack}
			if waste := tally.waste(packSize); waste != 0 {
				t.Fatalf("%+v wastes %d", tally, waste)
			}
		}
	}
}

func TestAHotRangePaysForNoOther(t *testing.T) {
	a := newAccount(1 << 20)
	for from := 0; from < 100_000; from += 500 {
		a.scan(from, 501)
	}
	for range 500 {
		a.Update(thousands{})
		a.scan(50_200, 20)
		a.scan(200_100, 20)
		a.scan(200_900, 20)
	}
	const want = "[000050000-000051000 000200100-000200119 000200900-000200919]"
	if got := fmt.Sprint(a.dueRanges()); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestASampleHasTheCreditOfAll(t *testing.T) {
	const scans, waste = 100_000, 18
	a := newAccount(1 << 20)
	for range scans {
		a.scan(0, 20)
		a.scan(5000, 20)
	}
	if kept := len(a.inbox.kept); kept > 1500 {
		t.Errorf("%d reports are kept", kept)
	}
	a.Update(thousands{})
	for i := range 2 {
		if credit := a.ranges[i].Credit; credit < scans*waste*8/10 || credit > scans*waste*12/10 {
			t.Errorf("range %d has %d, want about %d", i, credit, scans*waste)
		}
	}
}

func TestAHotRangeOutlastsManyColdOnesInBoundedMemory(t *testing.T) {
	const maxMemory = 64 << 10
	a, r := newAccount(maxMemory), rand.New(rand.NewPCG(1, 2))
	for range 100 {
		a.scan(7000, 20)
		for range 60 {
			a.scan(r.IntN(900_000_000), 20)
		}
		a.Update(thousands{})
		if memory := memoryOf(a.ranges); memory > maxMemory {
			t.Fatalf("the account takes %d bytes", memory)
		}
	}
	if got := fmt.Sprint(a.dueRanges()); got != "[000007000-000007019]" {
		t.Errorf("got %s", got)
	}
}
