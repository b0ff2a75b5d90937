package runner

import (
	"iter"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/study"
)

// groups splits jobs into those that are alive at one time: the systems of one case in a study that takes turns,
// and otherwise a single job.
func groups(jobs []study.Job) (all [][]study.Job) {
	for i, job := range jobs {
		if i > 0 && job.TakesTurnsWith(jobs[i-1]) {
			all[len(all)-1] = append(all[len(all)-1], job)
		} else {
			all = append(all, []study.Job{job})
		}
	}
	return all
}

// takeTurns runs the jobs of a group, one at a time. Each goes on until it calls pass, and then the next one does.
func takeTurns(group []study.Job, run func(job study.Job, pass func())) {
	var resumes []func() (struct{}, bool)
	for _, job := range group {
		resume, stop := iter.Pull(func(yield func(struct{}) bool) { run(job, func() { yield(struct{}{}) }) })
		defer stop()
		resumes = append(resumes, resume)
	}
	for len(resumes) > 0 {
		for i, resume := range resumes {
			if _, more := resume(); !more {
				resumes[i] = nil
			}
		}
		resumes = slices.DeleteFunc(resumes, func(resume func() (struct{}, bool)) bool { return resume == nil })
	}
}
