package segstore

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/kvrangedb/kvr/device"
)

func TestOtherEnginesAreNamed(t *testing.T) {
	named := func(names string) image {
		files := image{}
		for name := range strings.FieldsSeq(names) {
			files[name] = []byte("theirs")
		}
		return files
	}
	page := func(magic uint32) []byte { return le.AppendUint32(make([]byte, 16), magic) }
	for _, c := range []struct {
		engine string
		files  image
		file   string // that can be the location too
	}{
		{"LevelDB", named("000003.log CURRENT LOCK LOG MANIFEST-000002"), ""},
		{"RocksDB", named("000004.log CURRENT IDENTITY LOCK LOG MANIFEST-000005 OPTIONS-000007"), ""},
		{"RocksDB", named("000008.sst CURRENT MANIFEST-000005 OPTIONS-000007"), ""},
		{"Pebble", named("000002.log LOCK MANIFEST-000001 OPTIONS-000003 marker.manifest.000001.MANIFEST-000001"), ""},
		{"Badger", named("000001.vlog DISCARD KEYREGISTRY MANIFEST"), ""},
		{"WiredTiger", named("WiredTiger WiredTiger.lock WiredTiger.wt"), ""},
		{"LMDB", image{"data.mdb": page(0xBEEFC0DE), "lock.mdb": {}}, "data.mdb"},
		{"bbolt", image{"README": {}, "my.db": page(0xED0CDAED)}, "my.db"},
		{"SQLite", image{"app": []byte("SQLite format 3\x00\x10\x00")}, "app"},
		{"Redis", image{"dump.rdb": []byte("REDIS0011")}, "dump.rdb"},
	} {
		dir := c.files.restore(t)
		for _, location := range []string{dir, filepath.Join(dir, c.file)} {
			_, err := open(location, Options{}, tiny())
			wantError(t, err, device.ErrIncompatible)
			wantMention(t, err, "data of "+c.engine)
			wantMention(t, err, "kvrangedb load")
		}
		c.files.wantUnchanged(t, dir)
	}
}
