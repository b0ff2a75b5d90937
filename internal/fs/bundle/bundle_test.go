package bundle

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/kv"
	"github.com/kvrangedb/kvr/internal/testing/kvtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func roomy(below kv.Store) *Store { return New(below, func() bool { return true }) }

func put(s kv.Store, key string, value []byte) error {
	b := s.NewBatch()
	b.Put([]byte(key), value, kv.PutOptions{})
	return s.Apply(b)
}

func remove(s kv.Store, key string) error {
	b := s.NewBatch()
	b.Delete([]byte(key))
	return s.Apply(b)
}

func describe(t *testing.T, s kv.Store, opts kv.IterOptions) string {
	it, err := s.NewIter(opts)
	must(t, err)
	defer it.Close()
	var all strings.Builder
	for ok := it.First(); ok; ok = it.Next() {
		value, err := it.Value()
		must(t, err)
		fmt.Fprintf(&all, "%s=%d:%.8s,%s ", it.Key(), len(value), value, it.Tag())
	}
	return all.String()
}

// stageRandom adds the same changes to a batch of the model and to one of the store.
func stageRandom(rng *rand.Rand, step int, model kv.Store, batches ...kv.Batch) {
	for i := range 1 + rng.IntN(4) {
		key, action := fmt.Appendf(nil, "%02d", rng.IntN(40)), rng.IntN(100)
		value := bytes.Repeat(fmt.Appendf(nil, "%d.", step), rng.IntN(1<<rng.IntN(13)))
		_, err := model.AppendValue(nil, key)
		opts := kv.PutOptions{Tag: key[:rng.IntN(3)], New: err != nil && i == 0}
		for _, b := range batches {
			switch {
			case action == 0:
				b.DeleteRange(key, []byte{key[0] + 1})
			case action < 35:
				b.Delete(key)
			default:
				b.Put(key, value, opts)
			}
		}
	}
}

func TestReadsSeeEveryBatchAndCrashesAPrefix(t *testing.T) {
	rng, below, model := rand.New(rand.NewPCG(1, 2)), kvtest.New(), kvtest.New()
	s := New(below, func() bool { return rng.IntN(10) > 0 })
	b, states := s.NewBatch(), []string{""}
	for step := range 1500 {
		b.Reset()
		twin := model.NewBatch()
		stageRandom(rng, step, model, b, twin)
		if rng.IntN(100) == 0 {
			below.FailNextApply(device.ErrClosed)
		}
		if err := s.Apply(b); err == nil {
			must(t, model.Apply(twin))
			states = append(states, describe(t, model, kv.IterOptions{}))
		}
		below.OnApply(nil)

		key := fmt.Appendf(nil, "%02d", rng.IntN(40))
		got, gotErr := s.AppendValue([]byte("before"), key)
		want, wantErr := model.AppendValue([]byte("before"), key)
		if !bytes.Equal(got, want) || !errors.Is(gotErr, wantErr) {
			t.Fatalf("step %d: %s is %.20q, %v; want %.20q, %v", step, key, got, gotErr, want, wantErr)
		}
		switch bounds := (kv.IterOptions{LowerBound: key, UpperBound: []byte{key[0], key[1] + 2}}); rng.IntN(20) {
		case 0:
			if got, want := describe(t, s, bounds), describe(t, model, bounds); got != want {
				t.Fatalf("step %d: a scan gave %s, want %s", step, got, want)
			}
		case 1:
			many, err := s.GetMany([][]byte{key})
			if err != nil || !bytes.Equal(many[0], want[len("before"):]) {
				t.Fatalf("step %d: GetMany of %s gave %.20q, %v", step, key, many, err)
			}
		case 2:
			must(t, s.Sync())
			states = states[len(states)-1:]
		}
		at := slices.Index(states, describe(t, below, kv.IterOptions{}))
		if at < 0 {
			t.Fatalf("step %d: the store below holds no prefix of the batches", step)
		}
		states = states[at:]
	}
}

func TestAKeyIsWrittenOnceAndOneThatCameAndWentNever(t *testing.T) {
	below := kvtest.New()
	s := roomy(below)
	for i := range 200 {
		b := s.NewBatch()
		b.Put([]byte("parent"), fmt.Append(nil, i), kv.PutOptions{})
		b.Put(fmt.Append(nil, i), nil, kv.PutOptions{New: true})
		must(t, errors.Join(s.Apply(b), remove(s, fmt.Sprint(i))))
	}
	must(t, s.Sync())
	if c := below.TakeCounts(); c.Applies != 1 || c.Puts != 1 || c.Deletes != 0 {
		t.Errorf("the store got %+v", c)
	}
}

func TestWhatWasAcceptedFitsADeviceThatOthersFill(t *testing.T) {
	below := kvtest.New()
	s := roomy(below)
	below.SetCapacity(1)
	accepted := 0
	for put(s, fmt.Sprint(accepted), make([]byte, 100)) == nil {
		accepted++
	}
	must(t, errors.Join(s.Sync(), remove(s, "0")))
	if err := put(s, "more", []byte("x")); !errors.Is(err, device.ErrNoSpace) {
		t.Errorf("a put after a delete gave %v", err)
	}
	if keys := len(below.Keys()); keys != accepted-1 || below.Space().Used > 3*kv.ReservePuts {
		t.Errorf("of %d keys that were accepted, %d are stored in %d bytes", accepted, keys, below.Space().Used)
	}

	below.SetCapacity(0)
	must(t, put(s, "first", nil))
	below.TakeCounts()
	if must(t, put(s, "second", nil)); below.TakeCounts().Applies != 0 {
		t.Error("batches do not wait again once there is room")
	}
}

func TestABundleIsStoredUnasked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below := kvtest.New()
		s := roomy(below)
		go s.Run(t.Context(), time.Millisecond)
		for i := range 3 {
			must(t, put(s, fmt.Sprint(i), nil))
			time.Sleep(time.Millisecond)
			if synctest.Wait(); len(below.Keys()) != i+1 {
				t.Fatalf("the store has %q", below.Keys())
			}
		}
	})
}

func TestWritersReadTheirOwnWrites(t *testing.T) {
	below := kvtest.New()
	s := roomy(below)
	go s.Run(t.Context(), 50*time.Microsecond)
	var writers sync.WaitGroup
	for w := range 8 {
		writers.Go(func() {
			for i := range 500 {
				key, value := fmt.Sprint(w, "-", i%50), bytes.Repeat([]byte{byte(i)}, i*i%(2*maxCost)>>(i%9))
				err := put(s, key, value)
				if got, getErr := s.AppendValue(nil, []byte(key)); errors.Join(err, getErr) != nil || !bytes.Equal(got, value) {
					t.Errorf("write %d of writer %d is not read back: %v, %v", i, w, err, getErr)
					return
				}
			}
		})
	}
	writers.Wait()
	if must(t, s.Sync()); len(below.Keys()) != 8*50 {
		t.Errorf("%d keys are stored", len(below.Keys()))
	}
}
