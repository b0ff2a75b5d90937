package main

import (
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
)

const (
	progressDelay    = 300 * time.Millisecond // quicker work shows no bar
	progressInterval = 100 * time.Millisecond
)

// tally is how far some work has come. Its total is 0 while that is unknown.
type tally struct{ done, total atomic.Int64 }

func (t *tally) set(done, total int64) {
	t.done.Store(done)
	t.total.Store(total)
}

// withProgress runs work. If standard error is a terminal, that shows its tally meanwhile, and is left clear.
func withProgress(label string, work func(*tally) error) error {
	var t tally
	if !isTerminal(os.Stderr) || os.Getenv("TERM") == "dumb" {
		return work(&t)
	}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		t.draw(label, stop)
	}()
	defer func() {
		close(stop)
		<-stopped
	}()
	return work(&t)
}

func (t *tally) draw(label string, stop <-chan struct{}) {
	const steps = 1000
	select {
	case <-stop:
		return
	case <-time.After(progressDelay):
	}
	defer fmt.Fprint(os.Stderr, "\r\x1b[K")
	newBar := func(length int64) *progressbar.ProgressBar {
		return progressbar.NewOptions64(length,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(label), progressbar.OptionSetWidth(24),
			progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionSetElapsedTime(true), progressbar.OptionSetPredictTime(false))
	}
	spinner, bar := newBar(-1), newBar(steps)
	for ticks := time.Tick(progressInterval); ; {
		if total := t.total.Load(); total > 0 {
			// A total is an estimate, and a bar that is full stops drawing.
			_ = bar.Set64(min(t.done.Load()*steps/total, steps-1))
		} else {
			_ = spinner.Add(1)
		}
		select {
		case <-stop:
			return
		case <-ticks:
		}
	}
}
