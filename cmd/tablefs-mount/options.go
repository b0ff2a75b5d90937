//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/kvrangedb/kvr/internal/fs/fscore"
	"github.com/kvrangedb/kvr/internal/fs/fusefs"
	"github.com/kvrangedb/kvr/kvrangedb"
)

// config is what the user asked for.
type config struct {
	location, dir string
	store         kvrangedb.Options
	fs            fscore.Options
	mount         fusefs.Options

	nonEmpty               bool
	background, foreground bool
	metricsAddress         string
	logPath                string
}

// An option is one word for -o.
type option struct {
	name  string
	value string // what follows "=", or "" if nothing may
	help  string // "" if the usage leaves it out
	set   func(c *config, value string) error
}

func toggle(name, help string, set func(*config)) option {
	return option{name: name, help: help, set: func(c *config, _ string) error { set(c); return nil }}
}

// kernelFlag is an option that the kernel applies. Of two opposites, the later wins.
func kernelFlag(name, help string) option {
	return toggle(name, help, func(c *config) { c.mount.Flags = append(c.mount.Flags, name) })
}

// size is an option whose 0 means none, which the packages spell as a negative number.
func size(name, help string, field func(*config) *int64) option {
	return option{name, "SIZE", help, func(c *config, value string) error {
		n, err := humanize.ParseBytes(value)
		if err != nil || n > math.MaxInt64 {
			return errors.New("write a size such as 256MiB")
		}
		if *field(c) = int64(n); n == 0 {
			*field(c) = -1
		}
		return nil
	}}
}

var options = []option{
	toggle("ro", "mount read-only, and leave the store untouched", func(c *config) { c.store.ReadOnly = true }),
	toggle("rw", "", func(c *config) { c.store.ReadOnly = false }),
	{"name", "NAME", "mount the store or checkpoint of that name; a checkpoint needs ro", func(c *config, value string) error {
		c.store.Name = value
		return nil
	}},
	toggle("shared", "make a new store a shared one, which can have checkpoints", func(c *config) { c.store.Shared = true }),
	toggle("allow_other", "let other users in, under the usual permission checks", func(c *config) { c.mount.AllowOther = true }),
	toggle("default_permissions", "check permissions even where only root gets in", func(c *config) { c.mount.CheckRoot = true }),
	toggle("relatime", "keep access times (default noatime)", func(c *config) { c.mount.Relatime = true }),
	toggle("atime", "", func(c *config) { c.mount.Relatime = true }),
	toggle("noatime", "", func(c *config) { c.mount.Relatime = false }),
	toggle("sync", "make every change durable before it returns", func(c *config) { c.store.SyncWrites = true }),
	toggle("async", "", func(c *config) { c.store.SyncWrites = false }),
	kernelFlag("suid", "honour set-user-ID bits; root only (default nosuid)"), kernelFlag("nosuid", ""),
	kernelFlag("dev", "honour device files; root only (default nodev)"), kernelFlag("nodev", ""),
	kernelFlag("noexec", "refuse to run programs"), kernelFlag("exec", ""),
	toggle("nonempty", "mount over a directory that has files in it", func(c *config) { c.nonEmpty = true }),
	toggle("background", "as --background", func(c *config) { c.background = true }),
	toggle("foreground", "as --foreground", func(c *config) { c.foreground = true }),
	size("write_buffer", "memory for buffered writes (default 64MiB)", func(c *config) *int64 { return &c.fs.WriteBuffer }),
	size("index_cache", "the store's index cache; 0 is none", func(c *config) *int64 { return &c.store.IndexCacheSize }),
	size("value_cache", "the store's value cache; 0 is none", func(c *config) *int64 { return &c.store.ValueCacheSize }),
	{"inode_cache", "N", "inodes that the kernel may cache (default 250000)", func(c *config, value string) error {
		n, err := strconv.ParseInt(value, 10, 40)
		if c.mount.InodeLimit = n; err != nil || n <= 0 {
			return errors.New("write a positive number")
		}
		return nil
	}},
	{"metrics", "HOST:PORT", "serve /metrics and /debug/pprof there (default off)", func(c *config, value string) error {
		if _, _, err := net.SplitHostPort(value); err != nil {
			return errors.New("write an address such as localhost:9100")
		}
		c.metricsAddress = value
		return nil
	}},
	{"log", "FILE", "append messages there (default stderr; syslog in the background)", func(c *config, value string) error {
		c.logPath = value
		return nil
	}},
}

func optionHelp() string {
	var help strings.Builder
	for _, o := range options {
		if o.help != "" {
			fmt.Fprintf(&help, "\n  %-20s %s", strings.TrimSuffix(o.name+"="+o.value, "="), o.help)
		}
	}
	return help.String()
}

// fstabOnly reports whether an option is addressed to mount(8) or systemd, and so shows that one of them is calling.
func fstabOnly(name string) bool {
	words := []string{"defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment"}
	return slices.Contains(words, name) || strings.HasPrefix(strings.ToLower(name), "x-")
}

// fromMountFuse recognises the list that mount.fuse passes: "rw" or "ro" first, and a word each on devices and setuid.
func fromMountFuse(words []string) bool {
	mentions := func(flag string) bool { return slices.Contains(words, flag) || slices.Contains(words, "no"+flag) }
	return (words[0] == "rw" || words[0] == "ro") && mentions("dev") && mentions("suid")
}

func (c *config) parseOptions(list string, sloppy bool) error {
	words := strings.Split(list, ",")
	c.background = fromMountFuse(words)
	for _, word := range words {
		name, value, hasValue := strings.Cut(strings.TrimSpace(word), "=")
		i := slices.IndexFunc(options, func(o option) bool { return o.name == name })
		switch {
		case fstabOnly(name):
			c.background = true
		case i < 0 && (sloppy || word == "" || name == "nodiratime" || name == "lazytime"):
		case i < 0:
			return unknownOption(name)
		case options[i].value == "" && hasValue:
			return fmt.Errorf("the option %q takes no value", name)
		case options[i].value != "" && value == "":
			return fmt.Errorf("the option %q needs a value: write %s=%s", name, name, options[i].value)
		default:
			if err := options[i].set(c, value); err != nil {
				return fmt.Errorf("bad option %q: %w", word, err)
			}
		}
	}
	if c.fs.ReadOnly = c.store.ReadOnly; c.fs.ReadOnly {
		c.mount.Flags, c.mount.Relatime = append(c.mount.Flags, "ro"), false
	}
	if c.fs.SyncWhenQuiet = true; c.store.SyncWrites {
		c.fs.WriteBuffer = -1
	}
	return nil
}

func unknownOption(name string) error {
	var known []string
	for _, o := range options {
		if o.help != "" {
			known = append(known, o.name)
		}
	}
	return fmt.Errorf("unknown option %q; the options are %s", name, strings.Join(known, ", "))
}
