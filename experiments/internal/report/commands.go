package report

import (
	"github.com/kvrangedb/kvr/experiments/internal/results"
)

func deviceKiBRead(s sample) float64    { return per(s.Device.BytesRead, s.Ops) / 1024 }
func deviceKiBWritten(s sample) float64 { return per(s.Device.BytesWritten, s.Ops) / 1024 }
func busyPercent(s sample) float64      { return 100 * per(s.BusySeconds, s.Seconds+s.SettleSeconds) }
func cachedPerEntry(s sample) float64   { return positive(per(extra(results.CachedBytes)(s), s.Records)) }

// commandsTable gives what each phase of one study asked of the modelled drives.
func commandsTable(title string, all samples) *table {
	t := &table{
		Title: "Device commands and bytes: " + title,
		Note: "For each operation on the drive model, with the background work that follows it. Memory is what the system " +
			"holds for reads at the end, over the entries.",
		Head: []string{
			"Work", "System", "A second", "Reads", "Writes and deletes", "KiB read", "KiB written", "Drives busy, %", "Memory, B",
		},
	}
	all = where(all.on(results.Model), func(s sample) bool { return s.Device != nil }, true)
	for _, size := range distinct(all, sizeOf) {
		for _, phase := range distinct(all.size(size), phaseOf) {
			work, rounds := phase, all.size(size).phase(phase).summed()
			if size > 0 {
				work = bytesLabel(size) + ": " + phase
			}
			for _, system := range rounds.systems() {
				t.add(append([]string{work, label(system)}, rounds.system(system).cells(
					settledRate, deviceReads, deviceWrites, deviceKiBRead, deviceKiBWritten, busyPercent, cachedPerEntry)...)...)
			}
		}
	}
	return t
}
