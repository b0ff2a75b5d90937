package fusefs

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
)

// A procFile is one of a thread's files under /proc, which tell what its request leaves out.
type procFile string

func readProc(thread uint32, name string) (procFile, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", thread, name))
	return procFile(text), err
}

// field returns what follows "name:" on a line of its own.
func (f procFile) field(name string) string {
	_, value, _ := strings.Cut("\n"+string(f), "\n"+name+":")
	value, _, _ = strings.Cut(value, "\n")
	return strings.TrimSpace(value)
}

func (f procFile) hasCapability(capability int) bool {
	effective, _ := strconv.ParseUint(f.field("CapEff"), 16, 64)
	return effective&(1<<capability) != 0
}

func (f procFile) hasGroup(gid uint32) bool {
	return slices.Contains(strings.Fields(f.field("Groups")), strconv.FormatUint(uint64(gid), 10))
}

func mayWrite(caller *fuse.Caller, a *fscore.Attr) bool {
	switch {
	case caller.Uid == 0:
		return true
	case caller.Uid == a.UID:
		return a.Mode&0o200 != 0
	case caller.Gid == a.GID:
		return a.Mode&0o020 != 0
	}
	status, err := readProc(caller.Pid, "status")
	switch {
	case err != nil:
		return a.Mode&0o022 == 0o022 // whatever the caller's groups are
	case status.hasGroup(a.GID):
		return a.Mode&0o020 != 0
	}
	return a.Mode&0o002 != 0
}

// privilegesLost returns the fields that take away what a file loses when caller changes its contents or its owner.
func privilegesLost(caller *fuse.Caller, a *fscore.Attr) fscore.Field {
	if a.Mode&fscore.SetGID == 0 || mayKeepSetGID(caller, a.GID) {
		return fscore.DropPrivileges
	}
	return fscore.DropPrivileges | fscore.DropSetGID
}

func mayKeepSetGID(caller *fuse.Caller, gid uint32) bool {
	if caller.Gid == gid {
		return true
	}
	status, err := readProc(caller.Pid, "status")
	if err != nil {
		return caller.Uid == 0
	}
	capable := caller.Uid == 0 && status.hasCapability(unix.CAP_FSETID)
	return capable || status.hasGroup(gid)
}
