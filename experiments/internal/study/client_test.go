package study

import (
	"testing"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// echo is an engine that holds the last value put, whatever its key.
type echo struct {
	systems.Engine
	value []byte
}

func (e *echo) Put(_, value []byte) error {
	e.value = append(e.value[:0], value...)
	return nil
}

func (e *echo) Get(_, _ []byte, visit func([]byte)) error {
	visit(e.value)
	return nil
}

func TestClientsAllocateNothing(t *testing.T) {
	c := newClient(new(echo), dataset.New(1000, 100, 1), 1)
	allocations := testing.AllocsPerRun(100, func() {
		if c.atRandom().put() != nil || c.get() != nil {
			t.Fatal("a sound value was refused")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for a Put and a Get", allocations)
	}
	if c.at(1).put() != nil || c.at(2).get() == nil {
		t.Error("another key's value was accepted")
	}
}

func TestScansNoticeWhatIsWrong(t *testing.T) {
	const records = 200
	system, err := systems.Find(systems.Ours)
	if err != nil {
		t.Fatal(err)
	}
	site := &systems.Site{Dir: t.TempDir()}
	engine, err := system.Open(site, systems.Config{Memtable: 1 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer site.Close()
	defer engine.Close()
	c := newClient(engine, dataset.New(records, 100, 1), 1)
	for rank := range uint64(records) {
		if err := c.at(rank).put(); err != nil {
			t.Fatal(err)
		}
	}
	if err := c.scan(records, true); err != nil {
		t.Fatal(err)
	}
	if engine.Put(c.at(50).key[:], c.value) != nil || c.scan(records, false) != nil || c.scan(records, true) == nil {
		t.Error("a wrong value must fail the scans that read it, and no others")
	}
	if engine.Delete(c.at(records - 1).key[:]) != nil || c.scan(records, false) == nil {
		t.Error("a missing key was not noticed")
	}
}
