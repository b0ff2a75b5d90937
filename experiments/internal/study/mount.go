package study

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/kvrangedb/kvr/experiments/internal/dataset"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
	"github.com/kvrangedb/kvr/experiments/internal/tree"
)

var mountStudy = Study{
	Name:    "mount",
	Summary: "real programs on tablefs-mount, on go-fuse's loopback example and on the host's file system",
	Cases: func(scale float64) []results.Case {
		// Records is a bound. The whole of the Go toolchain's tree fits from about a third of the full size.
		return each(results.Case{Medium: results.Host, Records: scaled(50_000, scale)}, TableFS, Loopback, NoPassthrough, HostFS)
	},
	Stages: []func(*run) error{runMount},
}

// appendPaths lists what is under d in the order in which tar walks, with a zero byte after each path.
func appendPaths(list []byte, d *tree.Dir) []byte {
	path := d.Path()
	for _, f := range d.Files {
		list = fmt.Appendf(list, "./%s\x00", filepath.Join(path, f.Name))
	}
	for _, sub := range d.Subdirs {
		list = appendPaths(fmt.Appendf(list, "./%s\x00", sub.Path()), sub)
	}
	return list
}

// pack writes an archive of the model's entries, from the real tree.
func (p *posixTree) pack(archive string) error {
	list := archive + ".list"
	if err := os.WriteFile(list, appendPaths(nil, p.tree.Dirs[0]), 0o600); err != nil {
		return err
	}
	return p.execute(p.Tree, nil, "tar", "-cf", archive, "--mode=u+rwX", "--hard-dereference",
		fmt.Sprint("--owner=+", os.Getuid()), fmt.Sprint("--group=+", os.Getgid()), "--no-recursion", "--null", "-T", list)
}

// bigFile returns the phases that write a large file, with a sync, and read it. An operation is a MiB.
func (p *posixTree) bigFile() (write, read phase) {
	path, count := filepath.Join(p.root, "big"), max(int64(2048*min(p.Scale, 1)), 2)
	random := dataset.Random(p.Seed)
	block := dataset.New(2, 1<<20, 0).NewValue(&random)
	blocks := func(flag int, each func(f *os.File, number uint64) error) func(*results.Sample) error {
		return func(s *results.Sample) error {
			s.Clients, s.Ops = 1, count
			f, err := os.OpenFile(path, flag, 0o644)
			if err != nil {
				return err
			}
			for i := uint64(0); i < uint64(count) && err == nil; i++ {
				err = errors.Join(each(f, i), p.ctx.Err())
			}
			if err == nil && flag != os.O_RDONLY {
				err = f.Sync()
			}
			return errors.Join(err, f.Close())
		}
	}
	const page = 4096
	write = phase{name: "write file", work: blocks(os.O_WRONLY|os.O_CREATE, func(f *os.File, number uint64) error {
		dataset.Scramble(block, &random)
		for at := 0; at < len(block); at += page {
			binary.LittleEndian.PutUint64(block[at:], number<<20+uint64(at))
		}
		_, err := f.Write(block)
		return err
	})}
	read = phase{name: "read file", work: blocks(os.O_RDONLY, func(f *os.File, number uint64) error {
		if _, err := io.ReadFull(f, block); err != nil {
			return err
		}
		for at := 0; at < len(block); at += page {
			if binary.LittleEndian.Uint64(block[at:]) != number<<20+uint64(at) {
				return fmt.Errorf("wrong bytes at offset %d", number<<20+uint64(at))
			}
		}
		return nil
	})}
	return write, read
}

func runMount(r *run) (err error) {
	ctx, stop := untilSignalled()
	defer stop()
	m, err := newMount(ctx, r.Job)
	if err != nil {
		return err
	}
	p := &posixTree{run: r, ctx: ctx, root: filepath.Join(m.dir, "tree")}
	if p.tree, err = tree.Read(r.Tree, r.Records, r.Seed); err != nil {
		return err
	}
	archive := filepath.Join(r.Dir, "tree.tar")
	if err := p.pack(archive); err != nil {
		return err
	}
	// Each phase gets a new mount. Its counts include the server's, up to the end of the unmount.
	remounted := func(phases ...phase) error {
		for _, step := range phases {
			step.finish = m.stop
			err := m.during(func() error {
				r.watched = m.process()
				return r.measure(step)
			})
			if err != nil {
				return err
			}
		}
		return nil
	}
	aside := func(args ...string) error {
		return m.during(func() error { return p.execute(m.dir, nil, args...) })
	}
	listed := func(suffix string) error {
		for _, listing := range p.listings(suffix) {
			if err := remounted(p.withDeviceReads(listing, func() error { return nil })); err != nil {
				return err
			}
		}
		return nil
	}
	untar := p.program("untar", "tar", "-xpf", archive)
	untar.after = func(s *results.Sample) (err error) {
		if s.Live, err = p.tree.Bytes(r.Tree); err == nil {
			s.Stored, err = systems.Blocks(m.storage())
		}
		return err
	}
	write, read := p.bigFile()
	for _, step := range []func() error{
		func() error { return aside("mkdir", "tree") },
		func() error { return remounted(untar) },
		func() error { return listed("") },
		func() error { return remounted(p.program("cat", "find", ".", "-type", "f", "-exec", "cat", "{}", "+")) },
		func() error { return aside("tar", "-C", "tree", "--compare", "-f", archive) },
		func() error { return remounted(p.program("rm -rf", "rm", "-rf", p.root)) },
		func() error { return aside("mkdir", "tree") },
		func() error { return aside("tar", "-C", "tree", "-xpf", archive) },
		func() error { return remounted(p.aging()...) },
		func() error { return listed(" aged") },
		func() error { return remounted(write, read) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
