package study

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/tree"
)

// posixTree is a tree in a real directory, which is worked on by system calls and real programs.
type posixTree struct {
	*run
	// ctx ends when the job is told to stop, so that it can clean up.
	ctx  context.Context
	root string
	tree *tree.Tree
}

func untilSignalled() (context.Context, context.CancelFunc) {
	return signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
}

func (p *posixTree) change(c *tree.Change) error {
	if err := p.ctx.Err(); err != nil {
		return err
	}
	path, mode := filepath.Join(p.root, c.Dir.Path(), c.Name), fs.FileMode(c.Mode)
	switch c.Action {
	case tree.Mkdir:
		return os.Mkdir(path, mode)
	case tree.Remove:
		return syscall.Unlink(path)
	case tree.Chmod:
		return os.Chmod(path, mode)
	}
	fd, err := syscall.Open(path, syscall.O_CREAT|syscall.O_EXCL|syscall.O_WRONLY|syscall.O_CLOEXEC, c.Mode)
	if err != nil {
		return err
	}
	return syscall.Close(fd)
}

func (p *posixTree) changing(name string, steps tree.Steps) phase {
	return phase{name: name, work: func(s *results.Sample) error { return p.apply(s, steps, p.change) }}
}

// execute runs a program in dir. A nil stdout is the null device.
func (p *posixTree) execute(dir string, stdout io.Writer, args ...string) error {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(p.ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.Env = dir, stdout, &stderr, append(os.Environ(), "LC_ALL=C")
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("%s: %w: %.1000s", args[0], err, &stderr)
	}
	return nil
}

// program is a phase that runs one program over the tree. An operation is an entry.
func (p *posixTree) program(name string, args ...string) phase {
	return phase{name: name, work: func(s *results.Sample) error {
		s.Clients, s.Ops = 1, p.tree.Entries
		return p.execute(p.root, nil, args...)
	}}
}

// counter counts the bytes written to it that equal end.
type counter struct {
	end   byte
	count int64
}

func (c *counter) Write(p []byte) (int, error) {
	c.count += int64(bytes.Count(p, []byte{c.end}))
	return len(p), nil
}

// listing is a program that must print want records, each closed by end.
func (p *posixTree) listing(name string, end byte, want int64, args ...string) phase {
	return phase{name: name, work: func(s *results.Sample) error {
		s.Clients, s.Ops = 1, p.tree.Entries
		printed := counter{end: end}
		if err := p.execute(p.root, &printed, args...); err != nil {
			return err
		}
		if printed.count != want {
			return fmt.Errorf("%s printed %d lines, and not %d", args[0], printed.count, want)
		}
		return nil
	}}
}

func (p *posixTree) listings(suffix string) []phase {
	// For each directory ls prints its name and a total, and between two of them an empty line.
	lines := p.tree.Entries + 3*int64(len(p.tree.Dirs)) - 1
	return []phase{
		p.listing("find"+suffix, 0, p.tree.Entries+1, "find", ".", "-print0"),
		p.listing("ls -lR"+suffix, '\n', lines, "ls", "-lRAq"),
	}
}

// aging is three rounds.
func (p *posixTree) aging() (phases []phase) {
	for round := 1; round <= agingRounds; round++ {
		phases = append(phases, along(round, p.changing("aging", p.tree.Age(round))))
	}
	return phases
}
