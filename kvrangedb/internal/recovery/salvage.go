package recovery

import (
	"fmt"

	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/internal/base/storeerr"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
)

// Salvage says how to replay logs that may be damaged.
type Salvage struct {
	// PastGaps takes every whole commit, and not only those before the first damage.
	PastGaps bool
	// ListedEnd is the number after the last record that the device lists of the newest manifest's log.
	ListedEnd uint64
	// HomesUnknown is set if no key's home can be found, and so none can be missed.
	HomesUnknown bool
}

// Salvaged is what damaged logs held.
type Salvaged struct {
	Replayed
	// Gaps is the damage at which commits are lost.
	Gaps []error
	// LeftOut counts the whole commits after the first gap that were not taken.
	LeftOut int64
}

// Salvage is Replay that goes round damage. It writes nothing.
func (r *Replayer) Salvage(head manifest.Head, m *manifest.Manifest, how Salvage) (Salvaged, error) {
	s := Salvaged{Replayed: Replayed{Ends: m.Ends}}
	for _, closed := range m.Closed {
		tail, gaps, err := commitlog.ReadAround(r.Values.Device, r.Values.Layout, closed.First, closed.Count, 0)
		if err != nil {
			return s, err
		}
		if len(gaps) == 0 && len(tail.Ops) < closed.Ops {
			gaps = []commitlog.Gap{{After: len(tail.Ops), Err: closed.First.Damaged("starts a log that has lost entries")}}
		}
		tail.Ops = tail.Ops[:min(len(tail.Ops), closed.Ops)]
		s.choose(tail, gaps, how.PastGaps)
		s.Tables = r.addTable(s.Tables, tail)
	}
	if m.Clean {
		return s, nil
	}
	first := record.ID{Kind: record.Log, Store: r.Values.Store, Epoch: head.ID.Epoch, Number: m.LogStart}
	tail, gaps, err := commitlog.ReadAround(r.Values.Device, r.Values.Layout, first, commitlog.ToEnd, how.ListedEnd)
	if err != nil {
		return s, err
	}
	s.choose(tail, gaps, how.PastGaps)
	if !how.HomesUnknown {
		all := tail.Ops
		switch err := r.endAtLostHome(tail); {
		case storeerr.IsDamage(err):
			tail.Ops = all // the home is there, so its commit stands, and only its key is lost
		case err != nil:
			return s, err
		}
	}
	s.Tables, s.Ends = r.addTable(s.Tables, tail), append(s.Ends, endOf(tail, m))
	return s, nil
}

// choose notes the gaps of the next log, and leaves in tail the commits that are wanted.
func (s *Salvaged) choose(tail *commitlog.Tail, gaps []commitlog.Gap, pastGaps bool) {
	wanted := len(tail.Ops)
	switch {
	case pastGaps:
		for _, gap := range gaps {
			s.Gaps = append(s.Gaps, fmt.Errorf("the commits at a gap in the log are lost: %w", gap.Err))
		}
	case len(s.Gaps) > 0:
		wanted = 0
	case len(gaps) > 0:
		wanted = min(wanted, gaps[0].After)
		s.Gaps = append(s.Gaps, fmt.Errorf("the commits from here on are lost: %w", gaps[0].Err))
	}
	for _, op := range tail.Ops[wanted:] {
		if op.Last {
			s.LeftOut++
		}
	}
	tail.Ops = tail.Ops[:wanted]
}
