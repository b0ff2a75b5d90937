package kvrangedb

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
)

type heldSnapshot struct {
	*Snapshot
	contents contents
}

// read reads the store or a snapshot, or goes on with an iterator that was left open.
func (a *actor) read() error {
	commits, manifests := a.sim.model.count(), a.db.catalog.Figures().Manifests
	defer func() {
		a.sim.reach.add(commitsInReads, uint64(a.sim.model.count()-commits))
		a.sim.reach.add(manifestsInReads, a.db.catalog.Figures().Manifests-manifests)
	}()
	switch n := a.IntN(8); {
	case n < len(a.walks):
		return a.resume(n)
	case n-len(a.walks) < len(a.snapshots):
		held := a.snapshots[n-len(a.walks)]
		return a.readFrom(held, held.contents)
	}
	return a.readFrom(a.db, a.sim.model)
}

func (a *actor) readFrom(r Reader, truth truth) error {
	get := func() error { return a.get(r, truth) }
	appendValue := func() error { return a.get(appending{r, oneOf(a.Gen, 0, 64, 1024)}, truth) }
	getMany := func() error { return a.getMany(r, truth) }
	scan := func() error { return a.startWalk(r, truth) }
	return choose(a.Rand, choice{8, get}, choice{2, appendValue}, choice{2, getMany}, choice{3, scan})
}

func (a *actor) get(r Reader, truth truth) error {
	key := a.Key()
	want, c := truth.ofKeys(key), a.sim.beginCall()
	c.meetsHarm = a.sim.harm.mayLose(want, key)
	return a.sim.excuse(c, want.agrees(r, key))
}

// appending is a reader whose Get is AppendValue into a buffer that has something in it, and some room.
type appending struct {
	Reader
	room int
}

func (r appending) Get(key []byte) ([]byte, error) {
	const front = "front"
	buf, err := r.AppendValue(append(make([]byte, 0, len(front)+r.room), front...), key)
	value, intact := bytes.CutPrefix(buf, []byte(front))
	if !intact {
		return nil, fmt.Errorf("%w: AppendValue(%q) changed what its buffer had", errWrong, key)
	}
	return value, err
}

func (a *actor) getMany(r Reader, truth truth) error {
	keys := make([][]byte, a.IntN(12))
	for i := range keys {
		keys[i] = a.Key()
	}
	want, c := truth.ofKeys(keys...), a.sim.beginCall()
	c.meetsHarm = a.sim.harm.mayLose(want, keys...)
	values, err := r.GetMany(keys)
	if err != nil {
		return a.sim.excuse(c, err)
	}
	for i, key := range keys {
		value, present := want[string(key)]
		if present != (values[i] != nil) || value != string(values[i]) {
			return fmt.Errorf("%w: GetMany has %.16q for %q; want %.16q (present: %v)", errWrong, values[i], key, value, present)
		}
		a.sim.reach.countIf(batchedGets, present)
	}
	return nil
}

// hold takes a snapshot, or reads the oldest one whole and lets it go.
func (a *actor) hold() error {
	c := a.sim.beginCall()
	if a.IntN(3) == 0 {
		want := a.sim.model.all()
		snapshot, err := a.db.NewSnapshot()
		if err == nil {
			a.snapshots = append(a.snapshots, heldSnapshot{snapshot, want})
		}
		return a.sim.excuse(c, err)
	}
	if len(a.snapshots) == 0 {
		return nil
	}
	held := a.snapshots[0]
	a.snapshots = a.snapshots[1:]
	if h := a.sim.harm; h != nil {
		c.meetsHarm = h.stopsScans() || h.mayLose(held.contents, h.atRisk.keys()...)
	}
	found, _, err := readTagged(held, nil)
	if err == nil && !maps.Equal(found, held.contents) {
		err = fmt.Errorf("%w: in a snapshot %s", errWrong, difference(found, held.contents))
	}
	return a.sim.excuse(c, errors.Join(err, held.Close()))
}

// readTagged is readContents of a store whose every value was put with its tag. For a value that h has made
// unreadable, it takes the one that was at risk.
func readTagged(r Reader, h *harm) (found contents, lost [][]byte, err error) {
	it, err := r.NewIter(nil)
	if err != nil {
		return nil, nil, err
	}
	defer it.Close()
	found = contents{}
	last := ""
	for ok := it.First(); ok; ok = it.Next() {
		key := string(it.Key())
		value, err := it.Value()
		if errors.Is(err, ErrCorrupt) && h != nil && h.mayLose(h.atRisk, it.Key()) {
			value, lost = []byte(h.atRisk[key]), append(lost, []byte(key))
			it.Seek([]byte(key)) // this clears the error
		} else if err != nil {
			return nil, nil, err
		}
		if key <= last || !bytes.Equal(it.Tag(), tagOf(string(value))) {
			return nil, nil, fmt.Errorf("%w: key %q follows %q, with the tag %x", errWrong, key, last, it.Tag())
		}
		found[key], last = string(value), key
	}
	return found, lost, it.Err()
}
