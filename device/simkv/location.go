package simkv

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/internal/base/scheme"
)

func init() {
	device.Register("mem", openMemoryLocation)
	device.RegisterSalvager(scheme.Directory, openDirLocation)
}

func openMemoryLocation(address string, mode device.Mode) (device.Device, error) {
	path, cfg, err := parseAddress(address)
	switch {
	case err != nil:
		return nil, err
	case path != "":
		return nil, fmt.Errorf("%w: mem: takes no name, only options after a question mark", device.ErrLocation)
	case mode != device.OpenOrCreate:
		return nil, fmt.Errorf("%w: mem: is empty each time that it is opened", device.ErrNoStore)
	}
	return asDevice(NewMemory(cfg))
}

func openDirLocation(address string, mode device.Mode) (device.Device, error) {
	path, cfg, err := parseAddress(address)
	if err != nil {
		return nil, err
	}
	return asDevice(OpenDir(path, cfg, mode))
}

// asDevice keeps a nil pointer out of the interface.
func asDevice(d *Device, err error) (device.Device, error) {
	if err != nil {
		return nil, err
	}
	return d, nil
}

// parseAddress decodes PATH?NAME=VALUE&NAME=VALUE.
func parseAddress(address string) (path string, cfg Config, err error) {
	path, query, _ := strings.Cut(address, "?")
	if path, err = url.PathUnescape(path); err != nil {
		return "", cfg, fmt.Errorf("%w: %w (write a percent sign as %%25)", device.ErrLocation, err)
	}
	seen := map[string]bool{}
	for option := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' }) {
		name, value, _ := strings.Cut(option, "=")
		if seen[name] {
			return "", cfg, fmt.Errorf("%w: the option %q is given twice", device.ErrLocation, name)
		}
		seen[name] = true
		if value, err = url.PathUnescape(value); err == nil {
			err = cfg.set(name, value)
		}
		if err != nil {
			return "", cfg, fmt.Errorf("%w: option %q: %w", device.ErrLocation, option, err)
		}
	}
	if _, err := cfg.resolve(); err != nil {
		return "", cfg, fmt.Errorf("%w: %w", device.ErrLocation, err)
	}
	return path, cfg, nil
}

func (c *Config) set(name, value string) (err error) {
	switch name {
	case "profile":
		if c.Profile = value; value == "" {
			return errors.New("it needs a name, such as pm983")
		}
	case "capacity":
		c.Capacity, err = parseSize(value)
	case "slowdown":
		if c.Slowdown, err = strconv.ParseFloat(value, 64); err != nil || c.Slowdown == 0 {
			return errors.New("it needs a positive number")
		}
	case "misleading":
		c.Misleading, err = parseSwitch(value)
	case "untimed":
		c.Untimed, err = parseSwitch(value)
	case "salvage":
		c.Salvage, err = parseSwitch(value)
	default:
		return errors.New("unknown (there are profile, capacity, slowdown, untimed, misleading and salvage)")
	}
	return err
}

func parseSwitch(text string) (bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil && text != "" {
		return false, errors.New("it needs true or false")
	}
	return on || text == "", nil
}

var sizeUnits = map[string]float64{
	"": 1, "b": 1,
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
}

func parseSize(text string) (int64, error) {
	unit := strings.TrimLeft(text, "0123456789.")
	number, err := strconv.ParseFloat(text[:len(text)-len(unit)], 64)
	size := number * sizeUnits[strings.ToLower(strings.TrimSpace(unit))]
	if err != nil || size < 1 || size >= math.MaxInt64 {
		return 0, errors.New("it needs a positive size, such as 64MiB or 1.5GB")
	}
	return int64(size), nil
}
