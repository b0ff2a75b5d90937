// Package results is the JSON that a run writes and a report reads.
package results

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/kvrangedb/kvr/device"
)

// Version is that of the JSON.
const Version = 1

// Medium says what a figure was measured on. No ratio mixes two of them.
type Medium string

// The media.
const (
	Host  Medium = "host"
	Model Medium = "model"
)

// File is one run of the command.
type File struct {
	Version  int
	Started  time.Time
	Seconds  float64
	Machine  Machine
	Commit   string
	Settings Settings
	Samples  []Sample
	// Failures has the jobs that went wrong, and Skipped those that this machine cannot run, each with the reason.
	Failures, Skipped []string `json:",omitempty"`
}

// Machine describes the host.
type Machine struct {
	Processor, Kernel, FileSystem, Go string
	Cores                             int
	Memory                            int64
	// Load is the load average of the minute before the run.
	Load float64
	// RocksDB is whether the build had it, which makes it WiscKey's index on the host's disk.
	RocksDB bool
}

// Settings sizes a run.
type Settings struct {
	// Scale multiplies every study's full size.
	Scale float64
	// Phase is the length of a phase that runs against the clock.
	Phase   time.Duration
	Repeats int
	Seed    uint64
	// Slowdown multiplies the times of the drive model.
	Slowdown float64
	// Tree is the directory whose shape the file system studies copy.
	Tree string
	// BeforeListing is a shell command that the directory study runs before each listing.
	BeforeListing string `json:",omitempty"`
	// StoreBytes, if set, is the size of the large study's keys and values.
	StoreBytes int64 `json:",omitempty"`
}

// Case is what one job measures.
type Case struct {
	Study  string
	Medium Medium
	System string
	// Variant tells apart the jobs of one study and system, where the value size does not.
	Variant   string `json:",omitempty"`
	ValueSize int    `json:",omitempty"`
	// Records counts the keys, or the entries of a tree.
	Records int64
}

// Sample is one phase of one job.
type Sample struct {
	Case
	Repeat int
	Phase  string
	// Round counts from 1 in a phase that is measured in several.
	Round int `json:",omitempty"`
	// X is the parameter of a phase that is run for several, such as the length of a scan.
	X float64 `json:",omitempty"`

	Clients int
	Ops     int64
	// Seconds ends with the last operation, or the sync after it. SettleSeconds is the background work that
	// followed, which all the counts below include.
	Seconds       float64
	SettleSeconds float64 `json:",omitempty"`
	// Unsettled is set if that work had not ended at the time limit.
	Unsettled bool `json:",omitempty"`
	// Percentiles of latency, in microseconds.
	P50, P99, P999 float64 `json:",omitempty"`
	CPUSeconds     float64
	// PeakMemory is the most resident memory that no file backs. Under the model it includes the drive's contents.
	PeakMemory int64
	// Device is nil for a system that keeps files. Its BytesMoved are simkv's own, and no part of BytesWritten.
	Device *device.Counters `json:",omitempty"`
	// BusySeconds is the mean time for which the modelled drives were busy.
	BusySeconds float64 `json:",omitempty"`
	Host        HostIO
	// UserRead and UserWritten are the bytes of keys and values that the clients asked for and gave.
	UserRead, UserWritten int64 `json:",omitempty"`
	// Stored is the space taken after a phase that writes, for Live bytes of keys and values.
	Stored, Live int64 `json:",omitempty"`
	// Extra has the figures that only some phases have.
	Extra map[string]float64 `json:",omitempty"`
}

// HostIO is the kernel's count of a process's I/O.
type HostIO struct {
	// ReadCalls and BytesRead count system calls, and so nothing that is read through a mapping.
	ReadCalls, WriteCalls, BytesRead int64
	// DiskRead counts the bytes that came from a disk, by any means.
	DiskRead int64 `json:",omitempty"`
	// BytesWritten counts the pages made dirty, by any means.
	BytesWritten int64
}

// Read reads a file that Write wrote.
func Read(path string) (*File, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var f File
	if err := json.Unmarshal(data, &f); err != nil {
		return nil, fmt.Errorf("%s is not a file of results: %w", path, err)
	}
	if f.Version != Version {
		return nil, fmt.Errorf("%s has results of version %d, and this program reads version %d", path, f.Version, Version)
	}
	return &f, nil
}

// Write replaces the file at path in one step.
func (f *File) Write(path string) error {
	data, err := json.MarshalIndent(f, "", " ")
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".tmp", append(data, '\n'), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".tmp", path)
}

// The names in Sample.Extra.
const (
	// FilterBits is the range filter's memory, in bits a key.
	FilterBits = "FilterBits"
	// ShareThatRead is the fraction of queries that read the device.
	ShareThatRead = "ShareThatRead"
	// LongestSeconds is the time of the slowest operation that was timed.
	LongestSeconds = "LongestSeconds"
	// PeakStored is the most space taken during the phase.
	PeakStored = "PeakStored"
	// ReadsPerDirectory is the device reads that a listing made, for each directory of its tree.
	ReadsPerDirectory = "ReadsPerDirectory"
	// CachedBytes is what an engine says that it holds for reads.
	CachedBytes = "CachedBytes"
	// IndexBytes is the size of the stored index, and CacheLimit that of its cache.
	IndexBytes = "IndexBytes"
	CacheLimit = "CacheLimit"
	// HeldBytes is the process's memory once its garbage is collected, less what it had before it opened the store.
	HeldBytes = "HeldBytes"
	// The parts of that which KVRangeDB accounts for: caches, memtables when they are full, and views and filters.
	CacheBytes    = "CacheBytes"
	MemtableBytes = "MemtableBytes"
	SummaryBytes  = "SummaryBytes"
)
