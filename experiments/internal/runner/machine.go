package runner

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/measure"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

func describeMachine(dir string) results.Machine {
	m := results.Machine{
		Processor: measure.Fields("/proc/cpuinfo")["model name"], Cores: runtime.GOMAXPROCS(0),
		Memory: measure.Number(measure.Fields("/proc/meminfo")["MemTotal"]), Go: runtime.Version(),
		Kernel: output("uname", "-sr"), FileSystem: output("findmnt", "-fno", "FSTYPE", "--target", dir),
		RocksDB: systems.HasRocksDB,
	}
	load, _ := os.ReadFile("/proc/loadavg")
	_, _ = fmt.Sscan(string(load), &m.Load)
	return m
}

// output is what a program prints, or "unknown" if it fails.
func output(program string, args ...string) string {
	out, err := exec.Command(program, args...).Output()
	if err != nil {
		return "unknown"
	}
	return strings.TrimSpace(string(out))
}

// commit names the source of this program. "go run" does not record it, but runs where the source is.
func commit() string {
	recorded := map[string]string{}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			recorded[s.Key] = s.Value
		}
	}
	revision := recorded["vcs.revision"]
	if revision == "" {
		return output("git", "describe", "--always", "--dirty", "--abbrev=12")
	}
	if recorded["vcs.modified"] == "true" {
		return fmt.Sprintf("%.12s-dirty", revision)
	}
	return fmt.Sprintf("%.12s", revision)
}

// checkRoom refuses a run whose largest group of jobs would fill the disk, or under the model the memory.
func checkRoom(dir string, groups [][]study.Job) error {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return err
	}
	memory := measure.Number(measure.Fields("/proc/meminfo")["MemAvailable"])
	for _, group := range groups {
		job := group[0]
		resting, peak := job.Footprint()
		if job.Target != "" {
			continue // its data is elsewhere, and takes little
		}
		free, what := int64(disk.Bavail)*disk.Bsize, "disk in "+dir
		if job.Medium == results.Model && memory > 0 {
			free, what = memory, "memory"
		}
		if need := peak + int64(len(group)-1)*resting; need > free {
			return fmt.Errorf("job %q needs about %d MiB of free %s, and there are %d: lower --scale", job, need>>20, what, free>>20)
		}
	}
	return nil
}
