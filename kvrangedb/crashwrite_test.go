package kvrangedb

import (
	"errors"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/kvrangedb/internal/commit"
)

// tagOf returns the tag that the simulator puts with a value, so that a model need not keep it. Half are empty.
func tagOf(value string) []byte {
	hash := xxh3.HashString128(value).Bytes()
	if hash[0]%2 == 0 {
		return nil
	}
	return hash[:1+hash[1]%MaxTagSize]
}

func (a *actor) putOptions(value []byte) PutOptions {
	return PutOptions{Placement: oneOf(a.Gen, Auto, Auto, Auto, Hot, Hot, Cold, Cold, Inline), Tag: tagOf(string(value))}
}

func (a *actor) drawPutOrDelete() modelWrite {
	if a.IntN(4) == 0 {
		return modelWrite{key: a.Key()}
	}
	return modelWrite{put: true, key: a.Key(), value: a.Value()}
}

func (a *actor) write() error {
	n := 1
	if a.IntN(5) == 0 {
		n += a.IntN(oneOf(a.Gen, 4, 4, 40))
	}
	// A store that is to fill its device must seldom lose a range.
	rangeOneIn := 50
	if a.sim.bounded() {
		rangeOneIn = 1000
	}
	writes := make([]modelWrite, n)
	for i := range writes {
		writes[i] = a.drawPutOrDelete()
		if a.IntN(rangeOneIn) == 0 {
			start, end := a.Range()
			writes[i] = modelWrite{ranged: true, key: start, value: end}
		}
	}
	return a.apply(writes)
}

func (a *actor) apply(writes []modelWrite) error {
	var b Batch
	for _, w := range writes {
		switch {
		case w.ranged:
			b.DeleteRange(w.key, w.value)
		case w.put:
			b.PutWith(w.key, w.value, a.putOptions(w.value))
		default:
			b.Delete(w.key)
		}
	}
	c, before := a.beginCommit(), a.sim.model.count()
	a.sim.model.propose(&b, writes)
	err := a.db.Apply(&b)
	number := a.sim.model.outcome(&b)
	if number > 0 && !slices.ContainsFunc(writes, func(w modelWrite) bool { return !w.put }) {
		a.sim.lastRoom.Store(int64(c.began))
	}
	a.sim.reach.countIf(commitsInCommits, number > before+1)
	return a.judgeCommit(c, &b, number, err)
}

func (a *actor) beginCommit() call {
	c := a.sim.beginCall()
	if a.sim.drive.Misleading {
		// With no figures to go by, the store takes the device for full from a refusal until its ballast is back.
		c.refusedSince = instant(a.sim.lastRoom.Load())
	}
	return c
}

// A commit may ask for this much room for each of its writes, and this many times its bytes.
const roomPerWrite, roomPerByte = 256, 3

// judgeCommit checks that a batch was committed if and only if its caller was told so. Number is 0 if it was not.
func (a *actor) judgeCommit(c call, b *Batch, number int, err error) error {
	switch syncs := a.sim.opts.SyncWrites; {
	case err == nil && number == 0 && b.Len() > 0:
		return fmt.Errorf("%w: a batch was acknowledged, and not committed", errWrong)
	case err != nil && number > 0 && !syncs:
		return fmt.Errorf("%w: a batch was committed, and its caller got %w", errWrong, err)
	case err == nil && syncs:
		a.sim.model.sync(number)
	}
	c.needs = int64(roomPerWrite*b.Len() + roomPerByte*b.Size())
	return a.sim.excuse(c, err)
}

// transact runs a transaction, which must conflict if and only if another commit has written one of its keys.
func (a *actor) transact() error {
	m := a.sim.model
	began, flushes := m.count(), a.db.flusher.Count()
	var writes []modelWrite
	var violation error
	batch, c := new(Batch), a.beginCommit()
	err := a.db.Update(func(tx *Tx) error {
		began, batch = m.count(), &tx.batch
		writes, violation = a.workIn(tx, m.all())
		m.propose(batch, writes)
		c = a.beginCommit()
		return violation
	})
	switch number := m.outcome(batch); {
	case violation != nil:
		return violation
	case errors.Is(err, ErrConflict) && number == 0:
		a.sim.reach.add(conflicts, 1)
		rotations := int(a.db.flusher.Count()-flushes) + len(a.db.states.Current().Immutable())
		if rotations <= commit.MaxHistory && !m.overlaps(writes, began, m.count()) {
			return fmt.Errorf("%w: no other commit wrote a key of the transaction, which got %w", errWrong, err)
		}
		return nil
	case number > 0 && m.overlaps(writes, began, number-1):
		return fmt.Errorf("%w: a transaction was committed over another's write", errWrong)
	default:
		a.sim.reach.countIf(transactions, number > 0)
		return a.judgeCommit(c, batch, number, err)
	}
}

// workIn reads and writes in a transaction, and meanwhile commits and maintains outside it.
func (a *actor) workIn(tx *Tx, seen contents) (writes []modelWrite, violation error) {
	write := func() error {
		w := a.drawPutOrDelete()
		writes = append(writes, w)
		seen.apply([]modelWrite{w})
		if w.put {
			return tx.PutWith(w.key, w.value, a.putOptions(w.value))
		}
		return tx.Delete(w.key)
	}
	read := func() error { return a.readFrom(tx, seen) }
	for n := 1 + a.IntN(10); n > 0 && violation == nil; n-- {
		violation = choose(a.Rand, choice{12, write}, choice{6, read}, choice{4, a.write}, choice{1, a.maintain})
		a.pause()
	}
	return writes, violation
}
