package report

import (
	"fmt"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/results"
	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// claim is a ratio that the paper reports, and how to work out ours on one medium.
type claim struct {
	title string
	paper float64
	ours  func(samples) float64
}

func claims() []claim {
	const rocks, wisc = systems.RocksKV, systems.WiscKey
	store := func(size int, phase string, x float64, other string, m metric) func(samples) float64 {
		return func(all samples) float64 { return all.study("paper").size(size).phase(phase).at(x).over(other, m) }
	}
	files := func(phase, other string, m metric) func(samples) float64 {
		return func(all samples) float64 { return all.study("tablefs").phase(phase).summed().over(other, m) }
	}
	records := func(other string) func(samples) float64 {
		return func(all samples) float64 { return all.study("aging").phase("aging").summed().over(other, settledRate) }
	}
	less := func(m metric) metric { return func(s sample) float64 { return 1 / m(s) } }
	list := []claim{
		{"Load against RocksKV, 1000 B", 14, store(1000, "load", 0, rocks, settledRate)},
		{"Load against RocksKV, 4000 B", 18.8, store(4000, "load", 0, rocks, settledRate)},
		{"Load against WiscKey, 1000 B", 1.3, store(1000, "load", 0, wisc, settledRate)},
		{"Load against WiscKey, 4000 B", 0.85, store(4000, "load", 0, wisc, settledRate)},
		{"Get against WiscKey, 4000 B, no cache", 1.73, store(4000, "get uncached", 0, wisc, rate)},
		{"Get against WiscKey, 4000 B, with a cache", 1.39, store(4000, "get cached", 0, wisc, rate)},
		{"Scan of 20 keys against RocksKV, 1000 B", 8, store(1000, "keys", 20, rocks, rate)},
		{"Scan of 20 keys against RocksKV, 4000 B", 8, store(4000, "keys", 20, rocks, rate)},
		{"Prefetch on scans of 20 values, 1000 B", 1.56, store(1000, "values", 20, systems.KVRPK, rate)},
		{"Prefetch on scans of 20 values, 4000 B", 1.56, store(4000, "values", 20, systems.KVRPK, rate)},
		{"The same with one client", missing, store(4000, "prefetch", 1, systems.KVRPK, rate)},
		{"Record aging against RocksKV", missing, records(rocks)},
		{"Record aging against WiscKey", missing, records(wisc)},
		{"Tree load against RocksKV", 33.9, files("load", rocks, settledRate)},
		{"Tree load against WiscKey", 1.14, files("load", wisc, settledRate)},
		{"Aging against RocksKV", 72, files("aging", rocks, settledRate)},
		{"Aging against WiscKey", 23.7, files("aging", wisc, settledRate)},
		{"Aging against WiscKey: less CPU", 14.3, files("aging", wisc, less(cpuMicros))},
		{"Aging against WiscKey: less write amplification", 9.8, files("aging", wisc, less(writeAmp))},
	}
	for i, query := range treeQueries {
		paper := []float64{5.1, 5, 21, 51}[i]
		list = append(list, claim{query + " against RocksKV", paper, files(query, rocks, rate)},
			claim{query + " against RocksKV, after aging", paper, files(query+" aged", rocks, rate)})
	}
	return list
}

var treeQueries = []string{"find", "ls -l", "ls", "lstat"}

// asReleased returns our samples, and those of the released baselines under the names of the tuned ones.
func asReleased(all samples) samples {
	kept := all.system(systems.Ours)
	for released, tuned := range map[string]string{systems.ReleasedRocksKV: systems.RocksKV, systems.ReleasedWiscKey: systems.WiscKey} {
		for _, s := range all.system(released) {
			s.System = tuned
			kept = append(kept, s)
		}
	}
	return kept
}

func claimsTable(all samples) *table {
	t := &table{
		Title: "The paper's ratios beside ours", Head: []string{"Ratio", "Paper", "Drive model", "Host's disk", "Drive model, as released"},
		Note: "Ours are of KVR-PK-PF, with background work counted to its end. RocksKV is Pebble over a file system made of " +
			"device records. Under the model WiscKey has the block drive, and the others the key-value drive.",
	}
	released := asReleased(all.on(results.Model))
	for _, c := range claims() {
		ratios := []string{number(c.ours(all.on(results.Model))), number(c.ours(all.on(results.Host))), number(c.ours(released))}
		if slices.ContainsFunc(ratios, func(cell string) bool { return cell != dash }) {
			t.add(append([]string{c.title, number(c.paper)}, ratios...)...)
		}
	}
	return t
}

// overtaking returns the least length from which RocksKV is ahead at every length measured.
func overtaking(scans samples) string {
	lengths := distinct(scans, xOf)
	slices.Sort(lengths)
	verdict := fmt.Sprintf("not up to %v", lengths[len(lengths)-1])
	for _, length := range slices.Backward(lengths) {
		if scans.at(length).over(systems.RocksKV, rate) >= 1 {
			break
		}
		verdict = fmt.Sprintf("from %v", length)
	}
	return verdict
}

func overtakingTable(all samples) *table {
	t := &table{
		Title: "Where RocksKV overtakes on value scans", Head: []string{"Medium", "Values", "Records in a scan"},
		Note: "Straight after a load in random order. In the paper it is ahead past 40.",
	}
	for _, medium := range media {
		scans := all.study("paper").on(medium).phase("values").system(systems.Ours, systems.RocksKV)
		for _, size := range distinct(scans, sizeOf) {
			if len(scans.size(size).systems()) == 2 {
				t.add(mediumLabel(medium), bytesLabel(size), overtaking(scans.size(size)))
			}
		}
	}
	return t
}

func listingTable(all samples) *table {
	t := &table{
		Title: "A scan by listing the device and sorting", Note: "The median time of a scan of 20 keys, in microseconds.",
		Head: []string{"Medium", "Keys", "List and sort", "KVR-PK-PF"},
	}
	for _, medium := range media {
		scans := all.study("paper").on(medium).size(1000).phase("keys").at(20)
		if floor := scans.system(systems.ListSort); len(floor) > 0 {
			t.add(mediumLabel(medium), number(floor.median(keysOf)), floor.spread(p50).String(),
				scans.system(systems.Ours).spread(p50).String())
		}
	}
	return t
}

func agingTable(all samples) *table {
	t := &table{
		Title: "Record aging", Note: "Three rounds with values of 4000 B, with collection and background work. A drive would " +
			"hide the bytes that simkv moves.",
		Head: []string{"Medium", "System", "Operations a second", "CPU µs each", "Write amplification", "Moved by simkv", "Space amplification"},
	}
	for _, medium := range media {
		rounds := all.study("aging").on(medium).phase("aging").summed()
		for _, system := range rounds.systems() {
			t.add(append([]string{mediumLabel(medium), label(system)},
				rounds.system(system).cells(settledRate, cpuMicros, writeAmp, movedAmp, spaceAmp)...)...)
		}
	}
	return t
}

func (all samples) cells(metrics ...metric) (cells []string) {
	for _, m := range metrics {
		cells = append(cells, all.spread(m).String())
	}
	return cells
}

func percentThatRead(s sample) float64 { return 100 * extra(results.ShareThatRead)(s) }

func filterTable(all samples) *table {
	all = all.study("filter").on(results.Host)
	queries := distinct(all, phaseOf)
	t := &table{
		Title: "Empty queries that read the device", Head: append([]string{"Filter", "Bits a key, measured"}, queries...),
		Note: "In percent, with 8-byte keys and both caches off. Ranges span 1 to 32 keys, and prefixes have 6 bytes.",
	}
	slices.SortStableFunc(all, func(a, b sample) int { return int(a.X - b.X) })
	for _, variant := range distinct(all, variantOf) {
		row := []string{variant, number(all.variant(variant).median(extra(results.FilterBits)))}
		for _, query := range queries {
			row = append(row, number(all.variant(variant).phase(query).median(percentThatRead)))
		}
		t.add(row...)
	}
	return t
}

func filterSpeedTable(all samples) *table {
	t := &table{
		Title: "Empty queries with and without the filter", Note: "Queries a second, with both caches off.",
		Head: []string{"Medium", "Query", "Off", "Default", "Gain"},
	}
	for _, medium := range media {
		queries := all.study("filter").on(medium)
		for _, query := range distinct(queries, phaseOf) {
			off, on := queries.phase(query).variant(study.FilterOff).spread(rate), queries.phase(query).variant(study.FilterDefault).spread(rate)
			t.addPair(off, on, mediumLabel(medium), query)
		}
	}
	return t
}

func remixTable(all samples) *table {
	all = all.study("remix")
	t := &table{
		Title: "REMIX against a merging iterator", Head: []string{"Work", "Runs", label(study.Merging), label(study.Remix), "Gain"},
		Note: "Operations a second of one client, in memory. A view covers up to 8 runs, so 12 and 16 take a merge of two views.",
	}
	for _, phase := range distinct(all, phaseOf) {
		for _, runs := range distinct(all, xOf) {
			cell := all.phase(phase).at(runs)
			view, merged := cell.system(study.Remix).spread(rate), cell.system(study.Merging).spread(rate)
			t.addPair(merged, view, phase, number(runs))
		}
	}
	return t
}
