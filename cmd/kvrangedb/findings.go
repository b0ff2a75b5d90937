package main

import (
	"slices"

	"github.com/kvrangedb/kvr/kvrangedb"
	"github.com/kvrangedb/kvr/tablefs"
)

// findings is the result of check.
type findings struct {
	Sound      bool        `json:"sound"`
	Keys       int64       `json:"keys"`
	Bytes      int64       `json:"bytes"`
	Damage     []damage    `json:"damage"`
	SalvagedTo string      `json:"salvaged_to,omitempty"`
	FileSystem *fileSystem `json:"file_system,omitempty"`
}

type damage struct {
	Key        string `json:"key,omitempty"`
	KeyBase64  []byte `json:"key_base64,omitempty"`
	IsRange    bool   `json:"range,omitempty"`
	From       string `json:"from,omitempty"`
	FromBase64 []byte `json:"from_base64,omitempty"`
	To         string `json:"to,omitempty"`
	ToBase64   []byte `json:"to_base64,omitempty"`
	Cause      string `json:"cause"`
	text       string
}

type fileSystem struct {
	Directories int64     `json:"directories"`
	Files       int64     `json:"files"`
	Orphans     int64     `json:"orphans"`
	Bytes       int64     `json:"bytes"`
	Problems    []problem `json:"problems"`
}

type problem struct {
	Path       string `json:"path,omitempty"`
	PathBase64 []byte `json:"path_base64,omitempty"`
	Cause      string `json:"cause"`
	Repaired   bool   `json:"repaired"`
	text       string
}

// addReport takes nil for a check that did not finish.
func (f *findings) addReport(report *kvrangedb.Report) {
	if report != nil {
		f.Keys, f.Bytes = report.Keys, report.Bytes
		for _, d := range report.Damage {
			f.addDamage(d)
		}
	}
}

func (f *findings) addDamage(found kvrangedb.Damage) {
	d := damage{Cause: found.Err.Error(), text: found.String(), IsRange: found.Range != nil}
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
		p := problem{Cause: found.Detail, Repaired: found.Repaired, text: found.String()}
		p.Path, p.PathBase64 = textOrBytes([]byte(found.Path))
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
	if f.SalvagedTo != "" {
		o.linef("copied to %q", f.SalvagedTo)
	}
	if fs := f.FileSystem; fs != nil {
		for _, p := range fs.Problems {
			o.linef("damaged: %s", p.text)
		}
		o.linef("file system: %s, %s, %s", countText(fs.Directories+fs.Files, "inode"), sizeText(fs.Bytes), countText(int64(len(fs.Problems)), "fault"))
	}
}
