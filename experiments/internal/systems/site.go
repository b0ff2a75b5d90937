package systems

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/array"
	"github.com/kvrangedb/kvr/device/simkv"
	"github.com/kvrangedb/kvr/experiments/internal/recordfs"
)

// The drives of the model, as simkv names them.
const (
	kvDrive    = "pm983"
	blockDrive = "pm983-block"
)

// Site is where one system keeps its data. It outlives the engines that are opened on it, one at a time.
type Site struct {
	// Dir is a directory on the host's disk.
	Dir string
	// Model puts the data in memory, behind a drive's timing, whose times are multiplied by Slowdown.
	Model    bool
	Slowdown float64
	// Devices, if over 1, is the size of an array.
	Devices int

	dev    device.Device
	drives []*simkv.Device
	// files is the file system on dev, for the systems that need one.
	files *recordfs.FS
}

// device opens the site's device on first use. The drive matters only under the model.
func (s *Site) device(drive string, limits *device.Limits) (device.Device, error) {
	if s.dev != nil {
		return s.dev, nil
	}
	var members []device.Device
	fail := func(err error) (device.Device, error) {
		for _, m := range members {
			err = errors.Join(err, m.Close())
		}
		return nil, err
	}
	for i := range max(s.Devices, 1) {
		member, err := s.openMember(i, drive, limits)
		if err != nil {
			return fail(err)
		}
		members, s.drives = append(members, member), append(s.drives, member)
	}
	dev := members[0]
	if len(members) > 1 {
		var err error
		if dev, err = array.New(members, device.OpenOrCreate); err != nil {
			return fail(err)
		}
	}
	s.dev = dev
	return dev, nil
}

func (s *Site) openMember(i int, drive string, limits *device.Limits) (*simkv.Device, error) {
	if s.Model {
		return simkv.NewMemory(simkv.Config{Profile: drive, Slowdown: s.Slowdown})
	}
	return simkv.OpenDir(filepath.Join(s.Dir, "device"+strconv.Itoa(i)), simkv.Config{Limits: limits}, device.OpenOrCreate)
}

// Counters returns the device's counts, and false for a system that uses files.
func (s *Site) Counters() (device.Counters, bool) {
	if s.dev == nil {
		return device.Counters{}, false
	}
	return s.dev.Counters(), true
}

// BusyTime returns the mean time for which the modelled drives have been busy.
func (s *Site) BusyTime() (mean time.Duration) {
	for _, drive := range s.drives {
		mean += drive.BusyTime() / time.Duration(len(s.drives))
	}
	return mean
}

// Stored returns the bytes that the data takes: the blocks of its files, or the modelled drive's charge.
func (s *Site) Stored() (int64, error) {
	if s.Model && s.files != nil {
		total, _ := s.files.Sizes()
		return total, nil
	}
	if s.Model && s.dev != nil {
		usage, err := s.dev.Usage()
		return usage.Used, err
	}
	return Blocks(s.Dir)
}

// Blocks returns the bytes of the disk's blocks that dir and all under it take.
func Blocks(dir string) (total int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // removed by background work
		}
		if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	})
	return total, err
}

// Close closes the device. The engine must be closed first.
func (s *Site) Close() error {
	if s.dev == nil {
		return nil
	}
	return s.dev.Close()
}
