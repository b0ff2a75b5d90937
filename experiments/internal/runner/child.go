package runner

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
)

// jobVariable carries a job to the process that runs it.
const jobVariable = "KVR_EXPERIMENT_JOB"

// skippedStatus is the exit status of a job that cannot run here.
const skippedStatus = 77

// RunChild runs the job that this process was started for, if there is one, and returns its exit status.
// A program that calls Run must call it first.
func RunChild() (status int, isChild bool) {
	encoded := os.Getenv(jobVariable)
	if encoded == "" {
		return 0, false
	}
	var job study.Job
	err := json.Unmarshal([]byte(encoded), &job)
	if err == nil {
		out := json.NewEncoder(os.Stdout)
		err = study.Run(job, func(s results.Sample) error { return out.Encode(s) })
	}
	if err == nil {
		return 0, true
	}
	fmt.Fprintln(os.Stderr, err)
	if errors.Is(err, study.ErrSkipped) {
		return skippedStatus, true
	}
	return 1, true
}

type skipped string

func (s skipped) Error() string { return string(s) }

// runStage runs one stage in a new process. It returns the samples that came before any failure.
func runStage(ctx context.Context, job study.Job) ([]results.Sample, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(encoded))
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	// A job that has mounted something unmounts it on SIGTERM.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 30 * time.Second
	err = cmd.Run()

	var samples []results.Sample
	for in := json.NewDecoder(&stdout); in.More(); {
		var s results.Sample
		if err := in.Decode(&s); err != nil {
			return samples, err
		}
		samples = append(samples, s)
	}
	message := strings.TrimSpace(stderr.String())
	switch {
	case err == nil:
		return samples, nil
	case cmd.ProcessState.ExitCode() == skippedStatus:
		return samples, skipped(message)
	}
	return samples, fmt.Errorf("%w: %.4000s", errors.Join(ctx.Err(), err), message)
}
