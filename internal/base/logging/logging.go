// Package logging makes a caller's logger safe to use anywhere.
//
// Messages are logged under locks, halfway through a change, and on goroutines that the caller cannot recover on. So a
// handler that panics, or calls runtime.Goexit, costs its message and nothing else.
package logging

import (
	"context"
	"log/slog"
)

// Guard returns a logger that writes to the given one, or discards its messages if that is nil.
func Guard(logger *slog.Logger) *slog.Logger {
	if logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	if _, done := logger.Handler().(guarded); done || logger.Handler() == slog.DiscardHandler {
		return logger
	}
	return slog.New(guarded{logger.Handler()})
}

type guarded struct{ inner slog.Handler }

// contain runs call on a goroutine of its own, since nothing else stops a Goexit.
func contain(call func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { _ = recover() }()
		call()
	}()
	<-done
}

func (g guarded) Enabled(ctx context.Context, level slog.Level) (enabled bool) {
	contain(func() { enabled = g.inner.Enabled(ctx, level) })
	return enabled
}

func (g guarded) Handle(ctx context.Context, record slog.Record) (err error) {
	contain(func() { err = g.inner.Handle(ctx, record) })
	return err
}

func (g guarded) WithAttrs(attrs []slog.Attr) slog.Handler {
	contain(func() { g.inner = g.inner.WithAttrs(attrs) })
	return g
}

func (g guarded) WithGroup(name string) slog.Handler {
	contain(func() { g.inner = g.inner.WithGroup(name) })
	return g
}
