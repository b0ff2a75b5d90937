// Package runner plans a run, and gives each job a process and a directory of its own.
package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// Options says what to run.
type Options struct {
	results.Settings
	// Studies, Systems, ValueSizes and Media narrow the run. An empty one takes all.
	Studies, Systems []string
	ValueSizes       []int
	Media            []results.Medium
	// Dir is where the jobs' data goes.
	Dir string
	// Targets, if set, are the directories that the directory study measures in place of Dir.
	Targets []string
	// Out, if set, gets the results after each job.
	Out string
	// Each phase of the system named Profile leaves a CPU profile in ProfileDir.
	Profile, ProfileDir string
	// Progress gets a bar if Terminal is set, and otherwise a line for each job.
	Progress io.Writer
	Terminal bool
}

func chosen[T comparable](list []T, item T) bool {
	return len(list) == 0 || slices.Contains(list, item)
}

// plan lists the jobs. Each repeat goes through them all, every second one backward, so that a machine that
// changes speed favours no system.
func plan(opts Options) ([]study.Job, error) {
	for _, name := range opts.Studies {
		if _, err := study.Find(name); err != nil {
			return nil, err
		}
	}
	for _, name := range append(slices.Clone(opts.Systems), opts.Profile) {
		if _, err := systems.Find(name); err != nil && name != "" && !slices.Contains(study.OtherSystems, name) {
			return nil, err
		}
	}
	var round []study.Job
	for _, s := range study.All {
		for _, c := range s.Cases(opts.Scale) {
			c.Study = s.Name
			_, absent := systems.Find(c.System)
			if (absent == nil || slices.Contains(study.OtherSystems, c.System)) &&
				chosen(opts.Studies, s.Name) && chosen(opts.Systems, c.System) && chosen(opts.Media, c.Medium) &&
				(c.ValueSize == 0 || chosen(opts.ValueSizes, c.ValueSize)) {
				jobs, err := jobsFor(s, c, opts)
				if err != nil {
					return nil, err
				}
				round = append(round, jobs...)
			}
		}
	}
	if len(round) == 0 {
		return nil, errors.New("no job has that study, system, size and medium")
	}
	var jobs []study.Job
	for repeat := range opts.Repeats {
		for _, job := range round {
			job.Repeat, job.Seed = repeat, opts.Seed+uint64(repeat)
			if job.System == opts.Profile {
				job.Profiles = opts.ProfileDir
			}
			jobs = append(jobs, job)
		}
		slices.Reverse(round)
	}
	return jobs, nil
}

// jobsFor returns the jobs of one case, once the user has had a say in its size and place.
func jobsFor(s study.Study, c results.Case, opts Options) (jobs []study.Job, err error) {
	job := study.Job{Case: c, Settings: opts.Settings}
	switch {
	case s.Sized && len(opts.Studies) == 0:
		return nil, nil
	case s.Sized && opts.StoreBytes > 0:
		job.Records = opts.StoreBytes / int64(dataset.KeySize+c.ValueSize)
	case c.System == study.Directory:
		targets := opts.Targets
		if len(targets) == 0 {
			targets = []string{opts.Dir}
		}
		for _, job.Target = range targets {
			mount, err := study.MountOf(job.Target)
			if err != nil {
				return nil, err
			}
			job.Variant = fmt.Sprintf("%s (%s)", job.Target, mount.Type)
			jobs = append(jobs, job)
		}
		return jobs, nil
	}
	return []study.Job{job}, nil
}

// Run runs the jobs. One that fails is noted in the results, and the rest go on. If ctx ends, the results so far
// come with its error.
func Run(ctx context.Context, opts Options) (*results.File, error) {
	jobs, err := plan(opts)
	if err != nil {
		return nil, err
	}
	scratch, err := os.MkdirTemp(opts.Dir, "kvr-experiments-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	if scratch, err = filepath.Abs(scratch); err != nil {
		return nil, err
	}
	if err := checkRoom(scratch, groups(jobs)); err != nil {
		return nil, err
	}
	file := &results.File{
		Version: results.Version, Started: time.Now().UTC(), Machine: describeMachine(scratch), Commit: commit(),
		Settings: opts.Settings,
	}
	save := func() error {
		if file.Seconds = time.Since(file.Started).Seconds(); opts.Out == "" {
			return nil
		}
		return file.Write(opts.Out)
	}
	bar := progressbar.NewOptions(len(jobs), progressbar.OptionSetWriter(opts.Progress), progressbar.OptionShowCount(),
		progressbar.OptionSetVisibility(opts.Terminal), progressbar.OptionClearOnFinish())
	defer bar.Close()
	finished := 0
	for _, group := range groups(jobs) {
		takeTurns(group, func(job study.Job, pass func()) {
			job.Programs = scratch
			var took time.Duration
			began := time.Now()
			bar.Describe(fmt.Sprintf("%-44s", job))
			samples, failure := runJob(ctx, job, func() {
				took += time.Since(began)
				pass()
				began = time.Now()
				bar.Describe(fmt.Sprintf("%-44s", job))
			})
			if ctx.Err() != nil {
				return
			}
			record(file, job, samples, failure)
			err = errors.Join(err, save(), bar.Add(1))
			if finished++; !opts.Terminal {
				fmt.Fprintf(opts.Progress, "%d/%d %v: %.1f s\n", finished, len(jobs), job, (took + time.Since(began)).Seconds())
			}
		})
		if err := errors.Join(err, ctx.Err()); err != nil {
			return file, err
		}
	}
	return file, nil
}

// record adds what a job gave to file.
func record(file *results.File, job study.Job, samples []results.Sample, failure error) {
	file.Samples = append(file.Samples, samples...)
	var reason skipped
	if errors.As(failure, &reason) {
		file.Skipped = append(file.Skipped, fmt.Sprintf("%v: %v", job, reason))
	} else if failure != nil {
		file.Failures = append(file.Failures, fmt.Sprintf("%v: %v", job, failure))
	}
}

func runJob(ctx context.Context, job study.Job, pass func()) (samples []results.Sample, err error) {
	s, err := study.Find(job.Study)
	if err != nil {
		return nil, err
	}
	if job.Dir, err = os.MkdirTemp(job.Programs, "job-"); err != nil {
		return nil, err
	}
	defer func() {
		if removal := os.RemoveAll(job.Dir); removal != nil {
			err = errors.Join(err, removal)
		}
	}()
	// The limit is only for a job that hangs.
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute+time.Duration(max(job.Scale, float64(job.StoreBytes>>34))*float64(2*time.Hour))+200*job.Phase)
	defer cancel()
	for job.Stage = range s.Stages {
		more, err := runStage(ctx, job, pass)
		if samples = append(samples, more...); err != nil {
			return samples, err
		}
	}
	return samples, nil
}
