package tablefs_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

func TestBufferedWritesKeepToTheBudget(t *testing.T) {
	budget := kvrangedb.NewBudget(kvrangedb.MinBudget)
	fsys, err := tablefs.Open("mem:", &tablefs.Options{Memory: budget})
	if err != nil {
		t.Fatal(err)
	}
	var most kvrangedb.MemoryStats
	for i := range 100 {
		f, err := fsys.OpenFile(fmt.Sprint(i), os.O_CREATE|os.O_WRONLY, 0o600)
		if err == nil {
			_, err = f.Write(make([]byte, 60_000))
		}
		if err != nil {
			t.Fatal(err)
		}
		now := budget.Stats()
		most.Buffers, most.Files = max(most.Buffers, now.Buffers), max(most.Files, now.Files)
	}
	if most.Buffers < 60_000 || most.Buffers > kvrangedb.MinBudget/2 || most.Files == 0 {
		t.Errorf("100 open files took up to %+v", most)
	}
	if err := fsys.Close(); err != nil || budget.Stats().Used() != 0 {
		t.Errorf("closing gave %v, and left %+v", err, budget.Stats())
	}
}
