package measure

import (
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kvrangedb/kvr/experiments/internal/results"
)

// Self names the calling process to the functions that take one. Others go by their number.
const Self = "self"

// CPU returns the processor time of this process and of the children that it has waited for.
func CPU() time.Duration {
	var total int64
	for _, who := range []int{unix.RUSAGE_SELF, unix.RUSAGE_CHILDREN} {
		var usage unix.Rusage
		if unix.Getrusage(who, &usage) == nil {
			total += usage.Utime.Nano() + usage.Stime.Nano()
		}
	}
	return time.Duration(total)
}

// Fields reads a file of lines such as "name: value". It is empty where the kernel has no such file.
func Fields(path string) map[string]string {
	data, _ := os.ReadFile(path)
	fields := map[string]string{}
	for line := range strings.Lines(string(data)) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			fields[strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
	}
	return fields
}

// Number parses a value of Fields, with "kB" as 1024. Anything else is 0.
func Number(value string) int64 {
	digits, kilo := strings.CutSuffix(value, " kB")
	n, _ := strconv.ParseInt(digits, 10, 64)
	if kilo {
		n <<= 10
	}
	return n
}

// IO returns the I/O of this process, and of the children that it has waited for, since earlier.
func IO(earlier results.HostIO) results.HostIO {
	f := Fields("/proc/self/io")
	return results.HostIO{
		ReadCalls:    Number(f["syscr"]) - earlier.ReadCalls,
		WriteCalls:   Number(f["syscw"]) - earlier.WriteCalls,
		BytesRead:    Number(f["rchar"]) - earlier.BytesRead,
		DiskRead:     Number(f["read_bytes"]) - earlier.DiskRead,
		BytesWritten: Number(f["write_bytes"]) - earlier.BytesWritten,
	}
}

// Memory returns a process's resident memory that no file backs. Mapped files are left out because they are the
// kernel's cache, which an engine that calls read has just as well.
func Memory(process string) int64 {
	data, _ := os.ReadFile("/proc/" + process + "/statm")
	pages := strings.Fields(string(data))
	if len(pages) < 3 {
		return 0
	}
	return (Number(pages[1]) - Number(pages[2])) * int64(os.Getpagesize())
}

// WatchPeak samples a level until the returned function is called, which gives the peak.
func WatchPeak(level func() int64) (finish func() int64) {
	done, result := make(chan struct{}), make(chan int64)
	go func() {
		tick := time.NewTicker(50 * time.Millisecond)
		defer tick.Stop()
		for peak := level(); ; peak = max(peak, level()) {
			select {
			case <-tick.C:
			case <-done:
				result <- max(peak, level())
				return
			}
		}
	}()
	return func() int64 {
		close(done)
		return <-result
	}
}

// Settle waits until the process has been quiet for window: using under a tenth of a processor, with busy false.
// It returns the time in which there was work, and false if it gave up at limit.
func Settle(window, limit time.Duration, busy func() bool) (time.Duration, bool) {
	began := time.Now()
	step := min(window, 50*time.Millisecond)
	var worked time.Duration
	for lastWork := began; time.Since(lastWork) < window; {
		if time.Since(began) > limit {
			return worked, false
		}
		before, slept := CPU(), time.Now()
		time.Sleep(step)
		if CPU()-before > step/10 || busy() {
			lastWork = time.Now()
			worked += lastWork.Sub(slept)
		}
	}
	return worked, true
}
