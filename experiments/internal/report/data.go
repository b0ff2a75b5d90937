// Package report turns results into tables and charts.
package report

import (
	"cmp"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// missing stands for a figure that was not measured. It spreads through arithmetic, and prints as a dash.
var missing = math.NaN()

type sample = results.Sample

// samples is a selection, which each method narrows.
type samples []sample

func where[T comparable](all samples, field func(sample) T, want ...T) (kept samples) {
	for _, s := range all {
		if slices.Contains(want, field(s)) {
			kept = append(kept, s)
		}
	}
	return kept
}

// distinct returns the values that a field takes, in the order of their first samples.
func distinct[T comparable](all samples, field func(sample) T) (values []T) {
	for _, s := range all {
		if v := field(s); !slices.Contains(values, v) {
			values = append(values, v)
		}
	}
	return values
}

func studyOf(s sample) string          { return s.Study }
func mediumOf(s sample) results.Medium { return s.Medium }
func systemOf(s sample) string         { return s.System }
func variantOf(s sample) string        { return s.Variant }
func phaseOf(s sample) string          { return s.Phase }
func sizeOf(s sample) int              { return s.ValueSize }
func xOf(s sample) float64             { return s.X }

func (all samples) study(names ...string) samples   { return where(all, studyOf, names...) }
func (all samples) on(m results.Medium) samples     { return where(all, mediumOf, m) }
func (all samples) system(names ...string) samples  { return where(all, systemOf, names...) }
func (all samples) variant(names ...string) samples { return where(all, variantOf, names...) }
func (all samples) phase(names ...string) samples   { return where(all, phaseOf, names...) }
func (all samples) size(bytes int) samples          { return where(all, sizeOf, bytes) }
func (all samples) at(xs ...float64) samples        { return where(all, xOf, xs...) }

// systems returns the systems present, in the order of the report.
func (all samples) systems() []string {
	names := distinct(all, systemOf)
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(placeOf(a), placeOf(b)) })
	return names
}

func placeOf(system string) int {
	if i := slices.IndexFunc(systems.All, func(s systems.System) bool { return s.Name == system }); i >= 0 {
		return i
	}
	return len(systems.All) + slices.Index(study.OtherSystems, system)
}

var otherLabels = map[string]string{
	study.Remix: "REMIX view", study.Merging: "Merging iterator", study.TableFS: "tablefs-mount",
	study.Loopback: "go-fuse loopback", study.HostFS: "Host file system", study.Directory: "The directory",
	study.NoPassthrough: "Loopback, no passthrough",
}

func label(system string) string {
	if i := slices.IndexFunc(systems.All, func(s systems.System) bool { return s.Name == system }); i >= 0 {
		return systems.All[i].Label
	}
	return cmp.Or(otherLabels[system], system)
}

// metric is a figure of one sample.
type metric func(sample) float64

// spread is a metric over the repeats.
type spread struct{ median, low, high float64 }

func (all samples) spread(m metric) spread {
	var values []float64
	for _, s := range all {
		if v := m(s); !math.IsNaN(v) {
			values = append(values, v)
		}
	}
	n := len(values)
	if n == 0 {
		return spread{missing, missing, missing}
	}
	slices.Sort(values)
	return spread{(values[(n-1)/2] + values[n/2]) / 2, values[0], values[n-1]}
}

func (all samples) median(m metric) float64 { return all.spread(m).median }

// best returns the system with the highest median, or with lowest set the lowest.
func (all samples) best(m metric, lowest bool) (name string, best float64) {
	best = missing
	for _, system := range all.systems() {
		if v := all.system(system).median(m); math.IsNaN(best) || !math.IsNaN(v) && v < best == lowest {
			name, best = system, v
		}
	}
	return name, best
}

// highest keeps, for each system, the sample in which m is highest.
func (all samples) highest(m metric) (kept samples) {
	for _, system := range all.systems() {
		kept = append(kept, slices.MaxFunc(all.system(system), func(a, b sample) int { return cmp.Compare(m(a), m(b)) }))
	}
	return kept
}

func per[A, B int64 | uint64 | float64](a A, b B) float64 {
	if b == 0 {
		return missing
	}
	return float64(a) / float64(b)
}

func positive(v float64) float64 {
	if v <= 0 {
		return missing
	}
	return v
}

func rate(s sample) float64        { return per(s.Ops, s.Seconds) }
func settledRate(s sample) float64 { return per(s.Ops, s.Seconds+s.SettleSeconds) }
func p50(s sample) float64         { return positive(s.P50) }
func p99(s sample) float64         { return positive(s.P99) }
func p999(s sample) float64        { return positive(s.P999) }
func spaceAmp(s sample) float64    { return positive(per(s.Stored, s.Live)) }

func extra(name string) metric {
	return func(s sample) float64 {
		if v, ok := s.Extra[name]; ok {
			return v
		}
		return missing
	}
}

// cpuMicros is missing under the model, whose clock keeps a processor busy.
func cpuMicros(s sample) float64 {
	if s.Medium == results.Model {
		return missing
	}
	return per(s.CPUSeconds*1e6, s.Ops)
}

// memoryMiB is missing under the model, whose drive is in the same memory.
func memoryMiB(s sample) float64 {
	if s.Medium == results.Model {
		return missing
	}
	return positive(float64(s.PeakMemory) / (1 << 20))
}

func deviceReads(s sample) float64 {
	if s.Device == nil {
		return missing
	}
	return per(s.Device.Reads, s.Ops)
}

func deviceWrites(s sample) float64 {
	if s.Device == nil {
		return missing
	}
	return per(s.Device.Writes+s.Device.Deletes, s.Ops)
}

// readAmp is missing for Badger and RocksDB, whose reads of mapped files nothing counts.
func readAmp(s sample) float64 {
	switch {
	case s.Device != nil:
		return per(s.Device.BytesRead, s.UserRead)
	case s.System == systems.Badger, s.System == systems.RocksDB, s.System == systems.BlobDB:
		return missing
	}
	return per(s.Host.BytesRead, s.UserRead)
}

// writeAmp counts what the system gave to its device or its files. A drive would hide movedAmp.
func writeAmp(s sample) float64 {
	if s.Device != nil {
		return per(s.Device.BytesWritten, s.UserWritten)
	}
	return per(s.Host.BytesWritten, s.UserWritten)
}

func movedAmp(s sample) float64 {
	if s.Device == nil || s.Medium == results.Model {
		return missing
	}
	return per(s.Device.BytesMoved, s.UserWritten)
}

// summed adds up the rounds of each job, keeping the last round's space and latencies.
func (all samples) summed() (sums samples) {
	for _, s := range all {
		i := slices.IndexFunc(sums, func(t sample) bool { return t.Case == s.Case && t.Repeat == s.Repeat })
		if s.X = 0; i < 0 {
			sums = append(sums, s)
			continue
		}
		t := sums[i]
		s.Ops, s.Seconds, s.SettleSeconds = s.Ops+t.Ops, s.Seconds+t.Seconds, s.SettleSeconds+t.SettleSeconds
		s.CPUSeconds, s.UserWritten = s.CPUSeconds+t.CPUSeconds, s.UserWritten+t.UserWritten
		s.Host.BytesWritten += t.Host.BytesWritten
		s.BusySeconds += t.BusySeconds
		if s.Device != nil && t.Device != nil {
			s.Device = &device.Counters{
				Reads: s.Device.Reads + t.Device.Reads, Writes: s.Device.Writes + t.Device.Writes,
				Deletes: s.Device.Deletes + t.Device.Deletes, BytesRead: s.Device.BytesRead + t.Device.BytesRead,
				BytesWritten: s.Device.BytesWritten + t.Device.BytesWritten, BytesMoved: s.Device.BytesMoved + t.Device.BytesMoved,
			}
		}
		sums[i] = s
	}
	return sums
}

// over is our median divided by that of another system.
func (all samples) over(system string, m metric) float64 {
	return all.system(systems.Ours).median(m) / all.system(system).median(m)
}

// merge joins runs. Where several have a study on one medium at one value size, the last one's stands, so that
// no ratio mixes runs.
func merge(files []*results.File) (all samples) {
	type part struct {
		study  string
		medium results.Medium
		size   int
	}
	partOf := func(s sample) part { return part{s.Study, s.Medium, s.ValueSize} }
	for _, f := range files {
		newer := distinct(f.Samples, partOf)
		all = slices.DeleteFunc(all, func(s sample) bool { return slices.Contains(newer, partOf(s)) })
		all = append(all, f.Samples...)
	}
	slices.SortStableFunc(all, func(a, b sample) int { return cmp.Compare(a.ValueSize, b.ValueSize) })
	return all
}

var media = []results.Medium{results.Model, results.Host}

func mediumLabel(m results.Medium) string {
	if m == results.Model {
		return "drive model"
	}
	return "host's disk"
}
