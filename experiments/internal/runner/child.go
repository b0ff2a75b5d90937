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

// message is a line of a job's output. One without a sample ends the job's turn: it then waits for a byte of input.
type message struct{ Sample *results.Sample }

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
		err = study.Run(job, func(s results.Sample) error { return out.Encode(message{Sample: &s}) }, func() error {
			if err := out.Encode(message{}); err != nil {
				return err
			}
			_, err := os.Stdin.Read(make([]byte, 1))
			return err
		})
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
func runStage(ctx context.Context, job study.Job, pass func()) ([]results.Sample, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(job)
	if err != nil {
		return nil, err
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(encoded))
	cmd.Stderr = &stderr
	// A job that has mounted something unmounts it on SIGTERM.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 30 * time.Second
	samples, err := converse(cmd, pass)
	reason := strings.TrimSpace(stderr.String())
	switch {
	case err == nil:
		return samples, nil
	case cmd.ProcessState.ExitCode() == skippedStatus:
		return samples, skipped(reason)
	}
	return samples, fmt.Errorf("%w: %.4000s", errors.Join(ctx.Err(), err), reason)
}

// converse runs cmd to its end, and collects its samples. Between its turns the process is stopped, so that its
// background work takes no time from another system, and gets none for free.
func converse(cmd *exec.Cmd, pass func()) (samples []results.Sample, err error) {
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	for in := json.NewDecoder(stdout); err == nil && in.More(); {
		var m message
		if err = in.Decode(&m); err != nil {
			break
		}
		if m.Sample != nil {
			samples = append(samples, *m.Sample)
			continue
		}
		err = cmd.Process.Signal(syscall.SIGSTOP)
		pass()
		_, resumed := stdin.Write([]byte{0})
		err = errors.Join(err, resumed, cmd.Process.Signal(syscall.SIGCONT))
	}
	if err != nil {
		_ = cmd.Process.Kill() // it may have ended already
	}
	return samples, errors.Join(err, cmd.Wait())
}
