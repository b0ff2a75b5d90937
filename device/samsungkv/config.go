//go:build linux && cgo

package samsungkv

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
)

const (
	// environmentFile is optional, and overrides the environment variables.
	environmentFile = "../env_init.conf"
	maxConfigPath   = 255
	configRemedy    = `set KVSSD_EMU_CONFIGFILE to a file with the lines "[general]", "keylen_fixed = false" and ` +
		`"use_iops_model = false"`
)

var capacityPattern = regexp.MustCompile(`^(?i)([0-9]{1,9} *[mg]b)?$`)

// readSettings reads an INI file as the library does, into a map from "section/name". The first mention counts.
func readSettings(path string) (map[string]string, error) {
	text, err := os.ReadFile(path)
	settings, section := map[string]string{}, ""
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		if header, ok := strings.CutPrefix(line, "["); ok {
			header, _, _ = strings.Cut(header, "]")
			section = strings.TrimSpace(header)
		} else if name, value, ok := strings.Cut(line, "="); ok {
			name = section + "/" + strings.TrimSpace(name)
			if _, seen := settings[name]; !seen {
				settings[name] = strings.TrimSpace(value)
			}
		}
	}
	return settings, err
}

// queueDepth returns the depth with which the library will open a device.
func queueDepth() int {
	overrides, _ := readSettings(environmentFile)
	for _, setting := range []string{overrides["aio/queue_depth"], os.Getenv("KVSSD_QUEUE_DEPTH")} {
		if depth, err := strconv.ParseUint(setting, 10, 16); err == nil && depth > 0 {
			return int(depth)
		}
	}
	return 64
}

// checkEmulatorConfig refuses the settings with which the emulator hangs, ends the process or garbles listings.
func checkEmulatorConfig() error {
	overrides, _ := readSettings(environmentFile)
	path := cmp.Or(overrides["emu/cfg_file"], os.Getenv("KVSSD_EMU_CONFIGFILE"), "../kvssd_emul.conf")
	if len(path) > maxConfigPath {
		return fmt.Errorf("the emulator's config file has a path of over %d bytes: move it", maxConfigPath)
	}
	settings, err := readSettings(path)
	if err != nil {
		return fmt.Errorf("the emulator needs a config file (%w): %s", err, configRemedy)
	}
	switch {
	case !strings.EqualFold(settings["general/keylen_fixed"], "false"):
		return fmt.Errorf(`%s: set "keylen_fixed = false" under [general], or listed keys lose their lengths`, path)
	case strings.EqualFold(settings["general/polling"], "true"):
		return fmt.Errorf(`%s: remove "polling = true", with which the emulator hangs`, path)
	case !capacityPattern.MatchString(settings["general/capacity"]):
		return fmt.Errorf(`%s: give the capacity as a whole number of MB or GB, as in "capacity = 10GB"`, path)
	}
	for _, number := range strings.Fields(strings.ReplaceAll(settings["iops_model/parameters"], ",", " ")) {
		if _, err := strconv.ParseFloat(number, 64); err != nil {
			return fmt.Errorf("%s: correct the parameters under [iops_model]: %w", path, err)
		}
	}
	return nil
}
