package rediskv

// After "appendonly yes" is set, and after a replica's full copy, a server has no append-only file until a rewrite
// has made one. Meanwhile its settings promise one, and INFO shows what it shows in any rewrite. WAITAOF knows the
// difference. Without it, a rewrite counts as the first unless nothing can have dropped the file since it was seen.

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

func (i info) appendOnly() bool { return i.text("aof_enabled") == "1" }

func (i info) rewriting() bool {
	return i.text("aof_rewrite_in_progress") == "1" || i.text("aof_rewrite_scheduled") == "1"
}

// upheavals changes with whatever can drop a running server's append-only file. It is zero until the first.
type upheavals struct {
	// The server's statistics of CONFIG SET, and of CONFIG RESETSTAT, which clears them.
	sets, resets string
	// promotion is where it last stopped being a replica.
	promotion position
}

func (i info) upheavals() upheavals {
	u := upheavals{sets: i.text("cmdstat_config|set"), resets: i.text("cmdstat_config|resetstat")}
	if fork, promoted := i.fork(); promoted {
		u.promotion = fork
	}
	return u
}

// sighting is a moment at which a server had its file.
type sighting struct {
	runID string
	after upheavals
}

func (i info) sighting() sighting { return sighting{i.text("run_id"), i.upheavals()} }

// appendOnlyFile is what is known of a node's. Its methods take the sections of INFO that askAboutFile returns.
type appendOnlyFile struct{ seen atomic.Pointer[sighting] }

func (s *session) askAboutFile() (info, error) {
	return s.askMaster("server", "persistence", "commandstats")
}

// observe reports whether the file is sure to exist.
func (f *appendOnlyFile) observe(facts info) bool {
	if !facts.appendOnly() {
		return false
	}
	now, last := facts.sighting(), f.seen.Load()
	if facts.rewriting() && now.after != (upheavals{}) && (last == nil || *last != now) {
		return false
	}
	f.seen.Store(&now)
	return true
}

// syncsEachWrite reports whether all that the server ran before it gave facts is sure to be on its disk.
func (s *session) syncsEachWrite(facts info) (bool, error) {
	if s.durability != beforeReply || !facts.appendOnly() {
		return false, nil
	}
	if !facts.rewriting() {
		return true, nil
	}
	facts, err := s.askAboutFile()
	return err == nil && s.node.file.observe(facts), err
}

// awaitDisk waits until the server's disk has what its settings promise. That is all that it ran before it gave
// facts, which includes the first count volatile pipelines.
func (s *session) awaitDisk(facts info, count uint64) error {
	var err error
	switch {
	case s.durability == unpromised:
		return nil
	case !facts.appendOnly():
		s.inspected = time.Time{}
		return unavailable("its append-only file has just been turned off")
	case s.durability == onWaitAOF:
		err = s.awaitFsync()
	case facts.rewriting() && s.cfg.accepted[dataLoss]:
		return nil
	case facts.rewriting():
		err = s.awaitFile()
	}
	if err == nil {
		s.node.markSynced(count)
	}
	return err
}

// awaitFile succeeds if a server that is rewriting its file has one already.
func (s *session) awaitFile() error {
	facts, err := s.askAboutFile()
	if err != nil || s.node.file.observe(facts) {
		return err
	}
	if s.hasWaitAOF {
		err := s.awaitFsync()
		if err == nil {
			s.node.file.seen.Store(new(facts.sighting()))
		}
		if !forbidden(err) {
			return err
		}
	}
	return unavailable("the append-only file that it is writing may be its first, and then a restart loses writes")
}

// awaitFsync waits for the server's next fsync of a complete append-only file.
func (s *session) awaitFsync() error {
	n := s.node
	if err := s.ask(s.nudgeRequest()); err != nil && (s.broken || n.client.routes.current.Load().serves(n)) {
		return err
	}
	for start := time.Now(); time.Since(start) < s.cfg.timeout; {
		counts := redis.NewIntSliceCmd(context.Background(), "waitaof", 1, 0, s.waitMillis())
		if err := s.ask(counts); err != nil {
			return err
		}
		if synced := counts.Val(); len(synced) > 0 && synced[0] == 1 {
			return nil
		}
	}
	return unavailable("it has not synced its append-only file")
}
