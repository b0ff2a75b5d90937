package main

import (
	"slices"

	"github.com/kvrangedb/kvr/cmd/internal/scrub"
	"github.com/kvrangedb/kvr/tablefs"
)

// findings is the result of check.
type findings struct {
	Sound  bool     `json:"sound"`
	Keys   int64    `json:"keys"`
	Bytes  int64    `json:"bytes"`
	Damage []damage `json:"damage"`
	// Whole is set if no key is missing or in doubt.
	Whole bool `json:"whole"`
	// Repaired counts records. Repairable is set instead if the store could not be written.
	Repaired       int64       `json:"repaired"`
	Repairable     bool        `json:"repairable,omitempty"`
	Unsure         int64       `json:"unsure_keys,omitempty"`
	CommitsLeftOut int64       `json:"commits_left_out,omitempty"`
	SalvagedTo     string      `json:"salvaged_to,omitempty"`
	FileSystem     *fileSystem `json:"file_system,omitempty"`
}

type damage struct {
	Key         string `json:"key,omitempty"`
	KeyBase64   []byte `json:"key_base64,omitempty"`
	IsRange     bool   `json:"range,omitempty"`
	From        string `json:"from,omitempty"`
	FromBase64  []byte `json:"from_base64,omitempty"`
	To          string `json:"to,omitempty"`
	ToBase64    []byte `json:"to_base64,omitempty"`
	Cause       string `json:"cause"`
	LostCommits bool   `json:"lost_commits,omitempty"`
	Unsure      int64  `json:"unsure_keys,omitempty"`
	Paths       []path `json:"paths,omitempty"`
	MorePaths   int    `json:"more_paths,omitempty"`
	text        string
}

type path struct {
	Path       string `json:"path,omitempty"`
	PathBase64 []byte `json:"path_base64,omitempty"`
}

func newPath(name []byte) (p path) {
	p.Path, p.PathBase64 = textOrBytes(name)
	return p
}

type fileSystem struct {
	Directories int64     `json:"directories"`
	Files       int64     `json:"files"`
	Orphans     int64     `json:"orphans"`
	Bytes       int64     `json:"bytes"`
	Problems    []problem `json:"problems"`
}

type problem struct {
	path
	Cause    string `json:"cause"`
	Repaired bool   `json:"repaired"`
	text     string
}

func (f *findings) setResult(r *scrub.Result) {
	f.Keys, f.Bytes, f.Whole, f.Damage = r.Keys, r.Bytes, r.Whole, []damage{}
	f.Repaired, f.Unsure, f.CommitsLeftOut = r.Repaired, r.Unsure, r.CommitsLeftOut
	for _, fault := range r.Faults {
		f.addFault(fault)
	}
}

func (f *findings) addFault(found scrub.Fault) {
	d := damage{
		Cause: found.Cause, text: found.String(), IsRange: found.Range != nil,
		LostCommits: found.LostCommits, Unsure: found.Unsure, MorePaths: found.MorePaths,
	}
	for _, name := range found.Paths {
		d.Paths = append(d.Paths, newPath(name))
	}
	d.Key, d.KeyBase64 = textOrBytes(found.Key)
	if d.IsRange {
		d.From, d.FromBase64 = textOrBytes(found.Range.Start)
		d.To, d.ToBase64 = textOrBytes(found.Range.End)
	}
	f.Damage = append(f.Damage, d)
}

func (f *findings) setFileSystem(report *tablefs.CheckReport) {
	f.FileSystem = &fileSystem{report.Directories, report.Files, report.Orphans, report.Bytes, []problem{}}
	for _, found := range report.Problems {
		p := problem{path: newPath([]byte(found.Path)), Cause: found.Detail, Repaired: found.Repaired, text: found.String()}
		f.FileSystem.Problems = append(f.FileSystem.Problems, p)
	}
}

func (fs *fileSystem) unrepaired() bool {
	return fs != nil && slices.ContainsFunc(fs.Problems, func(p problem) bool { return !p.Repaired })
}

func (f *findings) print(o *output) {
	for _, d := range f.Damage {
		o.linef("damaged: %s", d.text)
	}
	o.linef("store: %s readable, %s, %s", countText(f.Keys, "key"), sizeText(f.Bytes), countText(int64(len(f.Damage)), "fault"))
	if f.Repaired > 0 {
		o.linef("repaired: %s, at the cost of no key", countText(f.Repaired, "damaged record"))
	}
	if f.SalvagedTo != "" {
		f.printCopy(o)
	}
	if fs := f.FileSystem; fs != nil {
		for _, p := range fs.Problems {
			o.linef("damaged: %s", p.text)
		}
		o.linef("file system: %s, %s, %s", countText(fs.Directories+fs.Files, "inode"), sizeText(fs.Bytes), countText(int64(len(fs.Problems)), "fault"))
	}
}

// printCopy says how the copy may differ from what the store held.
func (f *findings) printCopy(o *output) {
	o.linef("copied %s to %q", countText(f.Keys, "key"), f.SalvagedTo)
	if f.Whole && len(f.Damage) > 0 {
		o.linef("the damage cost no key: the copy can take the store's place")
	}
	var keys, ranges int64
	for _, d := range f.Damage {
		if d.IsRange {
			ranges++
		} else if d.Unsure == 0 && (d.Key != "" || d.KeyBase64 != nil) {
			keys++
		}
	}
	if keys > 0 {
		o.linef("missing: %s with a damaged value", countText(keys, "key"))
	}
	if ranges > 0 {
		o.linef("may be missing: keys in %s, named above", countText(ranges, "damaged range"))
	}
	if f.Unsure > 0 {
		o.linef("unsure: %s found without the index; each may have an earlier value, or may have been deleted", countText(f.Unsure, "key"))
	}
	if slices.ContainsFunc(f.Damage, func(d damage) bool { return d.LostCommits }) {
		o.linef("lost: writes to unknown keys, which are missing, have earlier values, or are back though they were deleted")
	}
	if f.CommitsLeftOut > 0 {
		o.linef("left out: %s after the gap in the log", countText(f.CommitsLeftOut, "readable commit"))
	}
}
