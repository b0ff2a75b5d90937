//go:build linux && cgo

package main

import (
	"fmt"
	"os"
	"testing"

	"github.com/kvrangedb/kvr/cmd/internal/control"
)

// The emulator forgets everything when its process ends, so the second mount is of a backup, read from it whole.
func TestATreeOnSamsungsEmulator(t *testing.T) {
	if os.Getenv("KVSSD_LIBRARY") == "" || os.Getenv("KVSSD_EMU_CONFIGFILE") == "" {
		t.Skip("KVSSD_LIBRARY and KVSSD_EMU_CONFIGFILE do not name Samsung's emulator and its config file")
	}
	m := newMount(t, "inode_cache=100", "index_cache=0", "value_cache=0")
	m.location = "samsung:/dev/kvemul"
	m.start()
	tree := m.sh(`readlink -f "$(go env GOROOT)/src/crypto"`)
	same := fmt.Sprintf("diff -r --no-dereference %q tree", tree)
	m.sh(fmt.Sprintf(`mkdir tree; tar -C %q -cf - . | tar -C tree -xpf -; %s`, tree, same))
	server, err := control.Find(m.dir)
	must(t, err)
	must(t, server.Compact(t.Context()))
	must(t, server.Backup(t.Context(), m.store, nil))
	m.stop()
	m.location = m.store
	m.start()
	m.sh(same)
}
