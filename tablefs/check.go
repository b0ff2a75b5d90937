package tablefs

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/kv/kvdb"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// CheckOptions configures Check. Nil means a check that changes nothing.
type CheckOptions struct {
	// Repair mends what it can. Unreadable contents become holes, lost attributes become those of a private file, and
	// whatever has no way to the root moves to lost+found. Like a writable open, it raises an earlier format.
	Repair bool
	// Logger, if not nil, hears of that.
	Logger *slog.Logger
	// Progress, if not nil, is told how many inodes have had their contents read.
	Progress kvrangedb.Progress
}

// Problem is one fault.
type Problem struct {
	// Path starts with a slash, or with "#" and an inode number if it cannot be traced to the root. It is empty for a
	// fault of no file.
	Path   string
	Detail string
	// Repaired is set if the fault is gone.
	Repaired bool
}

// String is one line, whatever bytes the path has.
func (p Problem) String() string {
	line := p.Detail
	if p.Path != "" {
		line = fmt.Sprintf("%q: %s", p.Path, line)
	}
	if p.Repaired {
		line += " (repaired)"
	}
	return line
}

// CheckReport is what Check found.
type CheckReport struct {
	// Directories and Files count inodes; Files, all that are not directories.
	Directories, Files int64
	// Orphans counts the files that were open without a name at a crash. They are no fault: the next writer frees them.
	Orphans int64
	// Bytes is the total size of the regular files.
	Bytes int64
	// Problems is empty if the file system is sound.
	Problems []Problem
}

// Check reads a whole file system, which must not be open, and verifies its links, counters, extents and contents.
// It needs about 300 bytes of memory for each inode. Damaged files are reported, and are not an error.
func Check(ctx context.Context, db *kvrangedb.DB, opts *CheckOptions) (*CheckReport, error) {
	opts = cmp.Or(opts, &CheckOptions{})
	if err := claim(db); err != nil {
		return nil, err
	}
	defer claimed.Delete(db)
	found, err := fscore.Check(ctx, kvdb.New(db), fscore.CheckOptions{Repair: opts.Repair, Logger: opts.Logger, Progress: opts.Progress})
	if err != nil {
		return nil, fmt.Errorf("tablefs: %w", err)
	}
	report := &CheckReport{Directories: found.Directories, Files: found.Files, Orphans: found.Orphans, Bytes: found.Bytes}
	for _, p := range found.Problems {
		report.Problems = append(report.Problems, Problem(p))
	}
	return report, nil
}
