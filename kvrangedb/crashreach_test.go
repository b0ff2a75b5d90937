package kvrangedb

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// mechanism is something that the simulator is meant to make the store do. A test fails if one never ran.
type mechanism string

var mechanisms []mechanism

func newMechanism(name string) mechanism {
	mechanisms = append(mechanisms, mechanism(name))
	return mechanism(name)
}

// These are counted as they happen.
var (
	powerCuts         = newMechanism("power cuts")
	kills             = newMechanism("kills")
	cleanCloses       = newMechanism("clean closes")
	lostCommits       = newMechanism("recoveries that lost commits")
	lostHomes         = newMechanism("logs cut at a lost home")
	ticketHoles       = newMechanism("recoveries with tickets out of order")
	journalSweeps     = newMechanism("sweeps of only what was stored lately")
	reclaims          = newMechanism("device flushes while reclaiming")
	droppedBallast    = newMechanism("ballast records dropped")
	excusedFailures   = newMechanism("calls that met a failed command")
	excusedFlips      = newMechanism("calls that met a flipped bit")
	excusedNoSpace    = newMechanism("calls that met a full device")
	transactions      = newMechanism("transactions committed")
	conflicts         = newMechanism("conflicts")
	batchedGets       = newMechanism("values from GetMany")
	stepsForward      = newMechanism("steps forward")
	stepsBackward     = newMechanism("steps backward")
	stepsWithinBounds = newMechanism("steps within bounds")
	tagsRead          = newMechanism("tags read")
	overlaps          = newMechanism("commands that overlapped")
	commitsInUpkeep   = newMechanism("commits within a call of maintenance")
	commitsInCommits  = newMechanism("commits within another's call")
	commitsInReads    = newMechanism("commits within a read")
	flushesInCommands = newMechanism("flushes within a command of a job")
	manifestsInReads  = newMechanism("manifests within a read")

	excusedHarm        = newMechanism("calls that met lasting damage")
	damageToCopies     = newMechanism("second copies damaged")
	reportedLogs       = newMechanism("opens that reported a damaged log")
	lostValues         = newMechanism("lost values overwritten or deleted")
	lostToAnIndexBlock = newMechanism("index blocks that cost keys")
)

// damageTo leaves out ballast and leases, which too few stores have for every run to reach them.
var damageTo = func() map[record.Kind]mechanism {
	byKind := map[record.Kind]mechanism{}
	for kind := record.Super; kind <= record.Home; kind++ {
		byKind[kind] = newMechanism(kind.String() + "s damaged")
	}
	byKind[record.Dictionary] = newMechanism("dictionaries damaged")
	return byKind
}()

var flushesAmid = func() map[string]mechanism {
	byJob := map[string]mechanism{}
	for _, job := range slices.Sorted(maps.Keys(jobsThatInstall)) {
		byJob[job] = newMechanism("flushes between the pick and the install of " + job)
	}
	return byJob
}()

func (r *reach) addFlushAmid(job string) {
	if m, ok := flushesAmid[job]; ok {
		r.add(m, 1)
	}
}

// These are in a store's statistics.
var inStats = map[mechanism]func(*Stats) uint64{
	newMechanism("commits"):               func(s *Stats) uint64 { return s.Commits },
	newMechanism("stalls"):                func(s *Stats) uint64 { return s.Stalls },
	newMechanism("flushes"):               func(s *Stats) uint64 { return s.Maintenance.Flushes },
	newMechanism("aborted compactions"):   func(s *Stats) uint64 { return s.Maintenance.Aborts },
	newMechanism("minor compactions"):     func(s *Stats) uint64 { return s.Maintenance.Minors },
	newMechanism("folds"):                 func(s *Stats) uint64 { return s.Maintenance.Folds },
	newMechanism("major compactions"):     func(s *Stats) uint64 { return s.Maintenance.Majors },
	newMechanism("partitions split"):      func(s *Stats) uint64 { return s.Maintenance.Splits },
	newMechanism("partitions merged"):     func(s *Stats) uint64 { return s.Maintenance.Merges },
	newMechanism("homes written back"):    func(s *Stats) uint64 { return s.Maintenance.WrittenBack },
	newMechanism("records swept"):         func(s *Stats) uint64 { return s.Maintenance.Swept },
	newMechanism("packs deleted"):         func(s *Stats) uint64 { return s.Maintenance.PacksDeleted },
	newMechanism("packs trimmed"):         func(s *Stats) uint64 { return s.Maintenance.PacksTrimmed },
	newMechanism("bytes moved"):           func(s *Stats) uint64 { return s.Maintenance.BytesMoved },
	newMechanism("bytes reordered"):       func(s *Stats) uint64 { return s.Maintenance.BytesReordered },
	newMechanism("bytes saved"):           func(s *Stats) uint64 { return uint64(s.SavedBytes) },
	newMechanism("repairs"):               func(s *Stats) uint64 { return s.Maintenance.Repaired },
	newMechanism("index cache hits"):      func(s *Stats) uint64 { return s.IndexCache.Hits },
	newMechanism("value cache hits"):      func(s *Stats) uint64 { return s.ValueCache.Hits },
	newMechanism("reads a filter spared"): func(s *Stats) uint64 { return s.FilterSkips },
	newMechanism("values read ahead"):     func(s *Stats) uint64 { return s.Prefetched },
}

// A directory flips no bits, needs no ballast, and keeps a prefix of its writes, so never loses a home before its log.
// Its packs are not trimmed.
var onlyOnDrives = []mechanism{excusedFlips, droppedBallast, lostHomes, "packs trimmed"}

var onlyOnADirectory = []mechanism{journalSweeps}

// reach counts how often each mechanism ran. It is safe for many goroutines, and the zero value is ready.
type reach struct {
	mu     sync.Mutex
	counts map[mechanism]uint64
}

func (r *reach) add(m mechanism, n uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.counts == nil {
		r.counts = map[mechanism]uint64{}
	}
	r.counts[m] += n
}

func (r *reach) countIf(m mechanism, ran bool) {
	if ran {
		r.add(m, 1)
	}
}

func (r *reach) addStats(stats Stats) {
	for m, count := range inStats {
		r.add(m, count(&stats))
	}
}

func (r *reach) missed() (missed []mechanism) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range mechanisms {
		if r.counts[m] == 0 {
			missed = append(missed, m)
		}
	}
	return missed
}

func (r *reach) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	var table strings.Builder
	for _, m := range mechanisms {
		fmt.Fprintf(&table, "%12d %s\n", r.counts[m], m)
	}
	return table.String()
}
