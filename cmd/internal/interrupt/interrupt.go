// Package interrupt makes a command obey signals, wherever it is waiting.
package interrupt

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"
)

// Signal is the cause of a [Watch]'s context.
type Signal syscall.Signal

func (Signal) Error() string { return "interrupted" }

// Status is the exit status by which shells report the signal.
func (s Signal) Status() int { return 128 + int(s) }

// Of returns the signal that ended a context, if one did.
func Of(ctx context.Context) (Signal, bool) { return errors.AsType[Signal](context.Cause(ctx)) }

// grace is how long a command has to return by itself. One that does not is in a call that no context reaches, such as
// a system call on a mount whose server is suspended.
const grace = 2 * time.Second

// A Watch ends its context at the first SIGINT, SIGTERM or SIGHUP, and soon afterwards the process, unless that is held.
// It ignores later signals, so that an impatient user cannot cut the clean-up short.
type Watch struct {
	ctx     context.Context
	signals chan os.Signal

	mu     sync.Mutex
	isHeld bool
}

// Start starts watching. The program's name goes before its last words.
func Start(program string) *Watch {
	ctx, cancel := context.WithCancelCause(context.Background())
	w := &Watch{ctx: ctx, signals: make(chan os.Signal, 1)}
	signal.Notify(w.signals, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(w.signals, syscall.SIGHUP)
	}
	signal.Ignore(syscall.SIGPIPE) // writes give EPIPE instead
	go func() {
		cause := Signal((<-w.signals).(syscall.Signal))
		cancel(cause)
		time.Sleep(grace)
		w.mu.Lock()
		defer w.mu.Unlock()
		if !w.isHeld {
			fmt.Fprintf(os.Stderr, "%s: %v\n", program, cause)
			os.Exit(cause.Status())
		}
	}()
	return w
}

// Context ends at the first signal.
func (w *Watch) Context() context.Context { return w.ctx }

// Hold leaves it to the command to exit, since it has something to store or undo from here on.
func (w *Watch) Hold() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.isHeld = true
}

// HangUp acts as a SIGHUP, even where that is ignored.
func (w *Watch) HangUp() {
	select {
	case w.signals <- syscall.SIGHUP:
	default:
	}
}
