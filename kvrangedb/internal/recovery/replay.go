// Package recovery brings a store back after a crash: it replays the log, and later sweeps up what was lost.
//
// A power cut keeps any subset of what was not flushed. Replay accepts the longest prefix of commits that is whole,
// and records where it ends. Whatever the epoch wrote past that end is lost: readers know to ignore it, so the store
// is usable at once, and the sweep deletes it in the background.
package recovery

import (
	"bytes"
	"errors"
	"log/slog"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/record"
	"github.com/kvrangedb/kvr/kvrangedb/internal/commitlog"
	"github.com/kvrangedb/kvr/kvrangedb/internal/logtable"
	"github.com/kvrangedb/kvr/kvrangedb/internal/manifest"
	"github.com/kvrangedb/kvr/kvrangedb/internal/pack"
	"github.com/kvrangedb/kvr/kvrangedb/internal/sizing"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// Replayer reads the logs that a manifest's index lacks. It writes nothing, but for a fence.
type Replayer struct {
	// Values is used for its device, its layout and its homes.
	Values  *values.Source
	Objects *record.Objects
	Sizes   *sizing.Current
	Logger  *slog.Logger
	// Fence ends the last epoch's log, so that its writer, which may be alive, can add nothing.
	Fence bool
}

// Replayed is what the logs held.
type Replayed struct {
	// Tables has an immutable table for each log, newest first.
	Tables []*logtable.Table
	// Ends has those of all the epochs that are not swept yet.
	Ends manifest.EpochEnds
}

// Replay reads all logs, for a new epoch.
func (r *Replayer) Replay(head manifest.Head, m *manifest.Manifest, newEpoch uint32) (Replayed, error) {
	tables, err := r.ReplayClosed(m)
	replayed := Replayed{tables, m.Ends}
	if err != nil {
		return replayed, err
	}
	if !m.Clean {
		first := record.ID{Kind: record.Log, Store: r.Values.Store, Epoch: head.ID.Epoch, Number: m.LogStart}
		tail, err := r.readLast(first)
		if err != nil {
			return replayed, err
		}
		replayed.Tables = r.addTable(replayed.Tables, tail)
		end := endOf(tail, m)
		end.ObjectEnd = r.Objects.Extent(head.Body).End().Number
		replayed.Ends = append(replayed.Ends, end)
		r.Logger.Info("recovered after an unclean end", "epoch", first.Epoch, "operations", len(tail.Ops))
	}
	// An epoch that has no manifest has lost all that it wrote.
	for epoch := head.ID.Epoch + 1; epoch < newEpoch; epoch++ {
		replayed.Ends = append(replayed.Ends, manifest.EpochEnd{Epoch: epoch})
	}
	return replayed, nil
}

// ReplayClosed reads the logs that earlier recoveries accepted. With an error, it returns the commits before it.
func (r *Replayer) ReplayClosed(m *manifest.Manifest) (tables []*logtable.Table, err error) {
	for _, closed := range m.Closed {
		tail, err := commitlog.Read(r.Values.Device, r.Values.Layout, closed.First, closed.Count)
		if err == nil && len(tail.Ops) < closed.Ops {
			err = closed.First.Damaged("starts a log that has lost entries")
		}
		tail.Ops = tail.Ops[:min(len(tail.Ops), closed.Ops)]
		tables = r.addTable(tables, tail)
		if err != nil {
			return tables, err
		}
	}
	return tables, nil
}

func (r *Replayer) addTable(tables []*logtable.Table, tail *commitlog.Tail) []*logtable.Table {
	if len(tail.Ops) == 0 {
		return tables
	}
	cutter := r.Sizes.Cutter(r.Values.Layout, r.Values.Device.Limits())
	return slices.Insert(tables, 0, logtable.Recovered(tail, cutter))
}

// readLast reads the log of the epoch that crashed, as far as it is whole.
func (r *Replayer) readLast(first record.ID) (*commitlog.Tail, error) {
	tail, err := commitlog.Read(r.Values.Device, r.Values.Layout, first, commitlog.ToEnd)
	if err == nil && r.Fence {
		err = r.fence(tail)
	}
	if err != nil {
		return nil, err
	}
	return tail, r.endAtLostHome(tail)
}

// fence ends the log that tail has read, and reads on if its writer gets in first.
func (r *Replayer) fence(tail *commitlog.Tail) error {
	for !tail.Fenced {
		fenced, err := commitlog.Fence(r.Values.Device, tail.Gap)
		if fenced || err != nil {
			return err
		}
		if err := tail.Extend(r.Values.Device); err != nil {
			return err
		}
	}
	return nil
}

// endAtLostHome cuts tail before the first commit that names a home which the device lost.
func (r *Replayer) endAtLostHome(tail *commitlog.Tail) error {
	commitStart := 0
	for i, op := range tail.Ops {
		// A home is written before its log entry, so it is durable if that is.
		if op.Op == pack.PutHome && op.At.ID.Number >= tail.Durable {
			home, stamp, err := r.Values.ReadHome(r.Values.HomeID(op.Key))
			if errors.Is(err, device.ErrNotFound) {
				err = nil
			}
			if !bytes.Equal(home.Key, op.Key) || stamp != (pack.Stamp{Epoch: op.At.ID.Epoch, Ticket: op.Ticket}) {
				tail.Ops = tail.Ops[:commitStart]
				return err
			}
		}
		if op.Last {
			commitStart = i + 1
		}
	}
	return nil
}

// endOf returns the end of the epoch whose last manifest is m, and whose log ends with tail.
func endOf(tail *commitlog.Tail, m *manifest.Manifest) manifest.EpochEnd {
	logEnd := tail.Extent().End()
	end := manifest.EpochEnd{Epoch: logEnd.Epoch, LogEnd: logEnd.Number, ColdEnd: m.ColdEnd, LastTicket: m.LastTicket}
	var tickets []uint64
	for _, op := range tail.Ops {
		if op.Op == pack.PutHome {
			tickets = append(tickets, op.Ticket)
		}
	}
	// Homes are written outside the commit lock, so tickets reach the log out of order, and some never do.
	slices.Sort(tickets)
	for _, ticket := range tickets {
		for end.LastTicket++; end.LastTicket < ticket; end.LastTicket++ {
			end.Holes = append(end.Holes, end.LastTicket)
		}
	}
	return end
}
