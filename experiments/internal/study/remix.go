package study

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/index"
	"github.com/kvrangedb/kvr/internal/index/lsm"
)

// runsInView is the most runs that one view covers. More take several views, and a merge of those.
const runsInView = 8

var remixStudy = Study{
	Name:    "remix",
	Summary: "seeks and scans of one cached partition of 1 to 16 runs, through a REMIX view and a merging iterator",
	Cases: func(scale float64) []results.Case {
		return each(results.Case{Medium: results.Host, Records: min(scaled(2_000_000, scale), 200_000)}, Remix, Merging)
	},
	Stages: []func(*run) error{runRemix},
}

// buildRuns deals the keys at random into runs, and returns an index for each group of them.
func buildRuns(data *dataset.Set, runs, group int) ([]index.Version, error) {
	dev, err := simkv.NewMemory(simkv.Config{})
	if err != nil {
		return nil, err
	}
	sizes := &index.Sizes{Block: 8<<10 - 8, PartitionKeys: 256 << 10, PartitionBytes: 16 << 20, Rewrite: 1 << 30}
	x := lsm.New(lsm.Config{
		Objects:   record.NewObjects(dev, 64<<10, record.ID{Kind: record.Object, Store: 1, Epoch: 1}),
		CacheSize: 1 << 30, Sizes: func() *index.Sizes { return sizes },
		Weigh: func(*index.Entry) int64 { return 0 }, Wake: func() {},
	})
	entries := make([][]index.Entry, runs)
	for rank := range data.Records {
		key, run := new(dataset.Key), dataset.Mix(rank)%uint64(runs)
		data.Key(key, rank)
		entries[run] = append(entries[run], index.Entry{Key: key[:], Payload: key[:8]})
	}
	var versions []index.Version
	for chunk := range slices.Chunk(entries, group) {
		version := x.Empty()
		for _, run := range chunk {
			edit := version.Edit(func(*index.Entry) {})
			if err := errors.Join(edit.Add(slices.Values(run), nil), edit.Compact(index.FoldAll)); err != nil {
				return nil, err
			}
			if version, _, err = edit.Finish(); err != nil {
				return nil, err
			}
		}
		if s := version.Stats(); s.Layers != 1 || s.Runs != len(chunk) {
			return nil, fmt.Errorf("the index made %d views of %d runs, and not one of %d", s.Layers, s.Runs, len(chunk))
		}
		versions = append(versions, version)
	}
	return versions, nil
}

// indexScan returns an operation that seeks at random in the versions together, and reads length keys.
func indexScan(c *client, versions []index.Version, length int) measure.Op {
	merger, tally := new(index.Merger), new(index.Tally)
	for _, v := range versions {
		merger.Add(v.Scan(index.Range{}, tally, nil))
	}
	cursor := merger.Simplest()
	return func(uint64) error {
		rank := c.random.Below(c.data.Records - uint64(length) + 1)
		entry := cursor.Seek(c.at(rank).key[:], index.Forward)
		for n := 1; entry != nil && c.data.IsKey(entry.Key, rank); n++ {
			if n == length {
				return nil
			}
			entry, rank = cursor.Step(), rank+1
		}
		return errors.Join(fmt.Errorf("a scan from %x missed a key", c.key), cursor.Err())
	}
}

func runRemix(run *run) error {
	run.clients = 1
	r, group := run.records(), 1
	if r.System == Remix {
		group = runsInView
	}
	for _, runs := range []int{1, 2, 4, 8, 12, 16} {
		versions, err := buildRuns(r.data, runs, group)
		if err != nil {
			return err
		}
		for _, scan := range []struct {
			name   string
			length int
		}{{"seek", 1}, {"seek and 50 keys", 50}} {
			p := r.reading(scan.name, measure.Load{Limit: r.Phase / 4}, func(c *client) measure.Op {
				return indexScan(c, versions, scan.length)
			})
			if err := r.measure(warmed(along(runs, p))); err != nil {
				return err
			}
		}
	}
	return nil
}
