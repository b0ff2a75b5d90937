// Package study has the experiments. Each is a list of jobs, and a job is one system in a process of its own.
package study

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// ErrSkipped marks the error of a job that this machine cannot run.
var ErrSkipped = errors.New("skipped")

// Job is one case, measured once.
type Job struct {
	results.Case
	results.Settings
	Repeat int
	// Stage counts the processes that the job has had before this one.
	Stage int
	// Dir is the job's own directory.
	Dir string
	// Profiles, if set, is a directory that gets a CPU profile of each phase.
	Profiles string
	// Target is the user's directory for the directory study, and Programs holds what is built from the checkout.
	Target, Programs string
}

func (j Job) String() string {
	words := []string{j.Study, string(j.Medium), j.System}
	if j.ValueSize > 0 {
		words = append(words, fmt.Sprint(j.ValueSize, "B"))
	}
	if j.Variant != "" {
		words = append(words, j.Variant)
	}
	return strings.Join(words, " ")
}

// TakesTurnsWith reports whether the two jobs are to be alive at once.
func (j Job) TakesTurnsWith(other Job) bool {
	other.System, other.Variant = j.System, j.Variant
	s, err := Find(j.Study)
	return err == nil && s.Turns && j.Case == other.Case && j.Repeat == other.Repeat
}

// Study is one experiment.
type Study struct {
	Name, Summary string
	// Cases lists the jobs at a scale. Those that are compared are next to each other.
	Cases func(scale float64) []results.Case
	// Turns says that the systems of one case are all alive at once, and run in turn.
	Turns bool
	// Sized says that the user gives the size, and that the study runs only when it is named.
	Sized bool
	// Stages are run in turn, each in a new process, on one directory.
	Stages []func(*run) error
}

// All lists the studies in the order in which they run.
var All = []Study{
	uncachedStudy, syncedStudy, steadyStudy, cachedStudy, memoryStudy, largeStudy, eventsStudy, seriesStudy, adaptationStudy,
	storeStudy, overwriteStudy, ycsbStudy, growthStudy, openStudy, rangesStudy, paperStudy, agingStudy, filterStudy,
	remixStudy, tablefsStudy, directoryStudy, mountStudy,
}

// Find returns the study of that name.
func Find(name string) (Study, error) {
	var names []string
	for _, s := range All {
		if s.Name == name {
			return s, nil
		}
		names = append(names, s.Name)
	}
	return Study{}, fmt.Errorf("unknown study %q: the studies are %s", name, strings.Join(names, ", "))
}

// Run runs one stage of a job in this process, and gives each sample to emit. It calls pass to end a turn, and goes
// on when that returns.
func Run(job Job, emit func(results.Sample) error, pass func() error) error {
	study, err := Find(job.Study)
	if err != nil {
		return err
	}
	r := &run{Job: job, emit: emit, pass: pass, clients: hostClients, watched: measure.Self}
	r.site = &systems.Site{Dir: job.Dir, Model: job.Medium == results.Model, Slowdown: job.Slowdown}
	if r.site.Model {
		r.clients = modelClients
	}
	return errors.Join(study.Stages[job.Stage](r), r.closeEngine(), r.site.Close())
}

// The model gets the paper's 16 clients, since one that waits for a drive needs no processor.
const (
	hostClients  = 4
	modelClients = 16
)

// scaled shrinks a number of records, but not below what the longest scan needs.
func scaled(records int64, scale float64) int64 { return max(int64(float64(records)*scale), 200) }

// each returns c once for each system.
func each(c results.Case, names ...string) []results.Case {
	var cases []results.Case
	for _, c.System = range names {
		cases = append(cases, c)
	}
	return cases
}

func oursAndPeers(more ...string) []string {
	return slices.Concat([]string{systems.Ours}, systems.Peers, more)
}

// The systems that are no engine: ways to merge sorted runs, and file systems.
const (
	Remix    = "remix"
	Merging  = "merging"
	TableFS  = "tablefs"
	Loopback = "loopback"
	// NoPassthrough is the same loopback where the kernel sends it every read and write, as for a user other than root.
	NoPassthrough = "loopback-no-passthrough"
	HostFS        = "host-fs"
	Directory     = "directory"
)

// OtherSystems lists them.
var OtherSystems = []string{Remix, Merging, TableFS, Loopback, NoPassthrough, HostFS, Directory}

// Footprint estimates the space that the job takes at rest, and at most, with the old copies that compaction leaves
// for a while.
func (j Job) Footprint() (resting, peak int64) {
	raw := j.Records * int64(max(j.ValueSize, 200)+32)
	if s, _ := Find(j.Study); s.Sized {
		return raw, raw * 5 / 4 // it only loads
	}
	return raw * 3 / 2, 4*raw + int64(min(j.Scale, 1)*(3<<30))
}
