//go:build linux

package main

import (
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/kvrangedb/kvr/internal/base/scheme"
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

	// byMount8 means that mount(8) is calling, whose defaults then hold.
	byMount8 bool
	// lasting has the options that a remount cannot change, as they were written.
	lasting []string

	remount, nonEmpty      bool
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
	// lasts is true if the option is fixed for the life of the mount.
	lasts bool
}

func toggle(name, help string, set func(*config)) option {
	return option{name: name, help: help, set: func(c *config, _ string) error { set(c); return nil }}
}

func lasting(o option) option {
	o.lasts = true
	return o
}

// flag is an option that every file system has. Of two opposites, the later wins.
func flag(name, help string, set func(*fusefs.Flags)) option {
	return toggle(name, help, func(c *config) { set(&c.mount.Flags) })
}

// harmless is an option that every file system has, and that has nothing to change here.
func harmless(name string) option { return toggle(name, "", func(*config) {}) }

func valued(name, value, help string, set func(c *config, value string) error) option {
	return lasting(option{name: name, value: value, help: help, set: set})
}

// size is an option whose 0 means none, which the packages spell as a negative number.
func size(name, help string, field func(*config) *int64) option {
	return valued(name, "SIZE", help, func(c *config, value string) error {
		n, err := humanize.ParseBytes(value)
		if err != nil || n > math.MaxInt64 {
			return errors.New("write a size such as 256MiB")
		}
		if *field(c) = int64(n); n == 0 {
			*field(c) = -1
		}
		return nil
	})
}

// dropAtime takes back one rule for access times, which leaves the kernel's default.
func dropAtime(rule fusefs.Atime) func(*fusefs.Flags) {
	return func(f *fusefs.Flags) {
		if f.Atime == rule {
			f.Atime = fusefs.Relatime
		}
	}
}

var options = []option{
	flag("ro", "mount read-only, and leave the store untouched", func(f *fusefs.Flags) { f.ReadOnly = true }),
	flag("rw", "", func(f *fusefs.Flags) { f.ReadOnly = false }),
	toggle("remount", "change the options of the mount on MOUNTPOINT", func(c *config) { c.remount = true }),
	valued("name", "NAME", "mount the store or checkpoint of that name; a checkpoint needs ro", func(c *config, value string) error {
		c.store.Name = value
		return nil
	}),
	toggle("shared", "make a new store a shared one, which can have checkpoints", func(c *config) { c.store.Shared = true }),
	toggle("shared_store", "the same for mount(8), which takes shared for itself", func(c *config) { c.store.Shared = true }),
	lasting(toggle("allow_other", "let other users in, under the usual permission checks",
		func(c *config) { c.mount.AllowOther = true })),
	lasting(toggle("default_permissions", "check permissions even where only root gets in",
		func(c *config) { c.mount.CheckRoot = true })),
	flag("relatime", "keep access times (default noatime, but for mount(8))", func(f *fusefs.Flags) { f.Atime = fusefs.Relatime }),
	flag("strictatime", "set them at each read that reaches the server", func(f *fusefs.Flags) { f.Atime = fusefs.StrictAtime }),
	flag("noatime", "", func(f *fusefs.Flags) { f.Atime = fusefs.NoAtime }),
	flag("atime", "", dropAtime(fusefs.NoAtime)),
	flag("nostrictatime", "", dropAtime(fusefs.StrictAtime)),
	flag("nodiratime", "", func(f *fusefs.Flags) { f.NoDirAtime = true }),
	flag("diratime", "", func(f *fusefs.Flags) { f.NoDirAtime = false }),
	flag("lazytime", "", func(f *fusefs.Flags) { f.LazyTime = true }),
	flag("nolazytime", "", func(f *fusefs.Flags) { f.LazyTime = false }),
	flag("sync", "make every change durable before it returns", func(f *fusefs.Flags) { f.Sync = true }),
	flag("async", "", func(f *fusefs.Flags) { f.Sync = false }),
	flag("dirsync", "the same, but let small writes wait in memory", func(f *fusefs.Flags) { f.DirSync = true }),
	flag("suid", "honour set-user-ID bits; root only (default nosuid, but for mount(8))", func(f *fusefs.Flags) { f.Suid = true }),
	flag("nosuid", "", func(f *fusefs.Flags) { f.Suid = false }),
	flag("dev", "honour device files; root only (default nodev, but for mount(8))", func(f *fusefs.Flags) { f.Dev = true }),
	flag("nodev", "", func(f *fusefs.Flags) { f.Dev = false }),
	flag("noexec", "refuse to run programs", func(f *fusefs.Flags) { f.NoExec = true }),
	flag("exec", "", func(f *fusefs.Flags) { f.NoExec = false }),
	flag("nosymfollow", "follow no symbolic links", func(f *fusefs.Flags) { f.NoSymFollow = true }),
	flag("symfollow", "", func(f *fusefs.Flags) { f.NoSymFollow = false }),
	harmless("norelatime"), harmless("iversion"), harmless("noiversion"), harmless("nomand"), harmless("silent"), harmless("loud"),
	toggle("nonempty", "mount over a directory that has files in it", func(c *config) { c.nonEmpty = true }),
	toggle("background", "as --background", func(c *config) { c.background = true }),
	toggle("foreground", "as --foreground", func(c *config) { c.foreground = true }),
	valued("compression", "LEVEL", "how new data is compressed: default, none or best", func(c *config, value string) error {
		return c.store.Compression.UnmarshalText([]byte(value))
	}),
	lasting(toggle("direct_read", "read large files past the kernel's cache; slows opens and small reads",
		func(c *config) { c.mount.DirectRead = true })),
	valued("memory", "SIZE", "one bound on all caches and buffers (default none)", func(c *config, value string) error {
		n, err := humanize.ParseBytes(value)
		if err != nil || n < kvrangedb.MinBudget || n > math.MaxInt64 {
			return fmt.Errorf("write a size of at least %s, such as 256MiB", humanize.IBytes(kvrangedb.MinBudget))
		}
		c.store.Memory = kvrangedb.NewBudget(int64(n))
		return nil
	}),
	size("write_buffer", "memory for buffered writes (default 64MiB)", func(c *config) *int64 { return &c.fs.WriteBuffer }),
	size("index_cache", "the store's index cache; 0 is none", func(c *config) *int64 { return &c.store.IndexCacheSize }),
	size("value_cache", "the store's value cache; 0 is none", func(c *config) *int64 { return &c.store.ValueCacheSize }),
	valued("inode_cache", "N", "inodes that the kernel may cache (default 250000)", func(c *config, value string) error {
		n, err := strconv.ParseInt(value, 10, 40)
		if c.mount.InodeLimit = n; err != nil || n <= 0 {
			return errors.New("write a positive number")
		}
		return nil
	}),
	valued("metrics", "HOST:PORT", "serve /metrics and /debug/pprof there (default off)", func(c *config, value string) error {
		if _, _, err := net.SplitHostPort(value); err != nil {
			return errors.New("write an address such as localhost:9100")
		}
		c.metricsAddress = value
		return nil
	}),
	valued("log", "FILE", "append messages there (default stderr; syslog in the background)", func(c *config, value string) error {
		if value == scheme.Stream {
			return errors.New("name a file, such as /dev/stderr")
		}
		c.logPath = value
		return nil
	}),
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
	words := []string{
		"defaults", "auto", "noauto", "nofail", "_netdev", "comment", "helper", "uhelper",
		"user", "users", "nouser", "nousers", "owner", "noowner", "group", "nogroup",
	}
	return slices.Contains(words, name) || strings.HasPrefix(strings.ToLower(name), "x-")
}

// tableOnly reports whether an option is one that the mount table shows, from where mount(8) passes it to a remount.
func tableOnly(name string) bool {
	return slices.Contains([]string{"user_id", "group_id", "max_read", "seclabel"}, name)
}

// optionWord matches up to a comma that is not between double quotes, as mount(8) splits options.
var optionWord = regexp.MustCompile(`(?:"[^"]*"|[^,])+`)

// fromMountFuse recognises the list that mount.fuse passes: "rw" or "ro" first, and a word each on devices and setuid.
func fromMountFuse(list string) bool {
	words := strings.Split(list, ",")
	mentions := func(flag string) bool { return slices.Contains(words, flag) || slices.Contains(words, "no"+flag) }
	return (words[0] == "rw" || words[0] == "ro") && mentions("dev") && mentions("suid")
}

// assumeMount8 sets what mount(8) means by saying nothing: it never passes suid, dev or atime, even if fstab has them.
func (c *config) assumeMount8() {
	isRoot := os.Geteuid() == 0
	c.byMount8, c.background, c.nonEmpty = true, true, true
	c.mount.Flags = fusefs.Flags{Suid: isRoot, Dev: isRoot, Atime: fusefs.Relatime}
}

func (c *config) parseOptions(list string, sloppy bool) error {
	words := optionWord.FindAllString(list, -1)
	for _, word := range words {
		word = strings.TrimSpace(word)
		name, value, hasValue := strings.Cut(word, "=")
		if len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"' {
			value = value[1 : len(value)-1]
		}
		i := slices.IndexFunc(options, func(o option) bool { return o.name == name })
		switch {
		case fstabOnly(name):
			c.background = true
		case i < 0 && (sloppy || word == "" || tableOnly(name) && slices.Contains(words, "remount")):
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
			if options[i].lasts {
				c.lasting = append(c.lasting, word)
			}
		}
	}
	flags := c.mount.Flags
	c.store.ReadOnly, c.fs.ReadOnly = flags.ReadOnly, flags.ReadOnly
	c.store.SyncWrites, c.fs.SyncWhenQuiet = flags.Sync || flags.DirSync, true
	if flags.Sync {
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
