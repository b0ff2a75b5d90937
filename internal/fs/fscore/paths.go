package fscore

import (
	"fmt"
	"slices"
	"strings"
)

// tracePath follows names up from an inode, or from its entry of the given name. The path starts with a slash if they
// lead to the root, and else with "#" and the number of the inode at which they end.
func tracePath(ino uint64, name string, nameOf func(ino uint64) place) string {
	var parts []string
	if name != "" {
		parts = append(parts, name)
	}
	for seen := map[uint64]bool{}; ino != RootIno; {
		at := nameOf(ino)
		if at.kind != kindEntry || seen[ino] {
			break
		}
		seen[ino], parts, ino = true, append(parts, at.name), at.parent
	}
	slices.Reverse(parts)
	if ino != RootIno {
		return strings.Join(append([]string{fmt.Sprintf("#%d", ino)}, parts...), "/")
	}
	return "/" + strings.Join(parts, "/")
}

// Path returns, for a message, the path of an inode in use, or of its entry if name is not empty. It reads only the
// nodes in memory, so a file that has had several names goes by "#" and its number. The caller holds no node's lock.
func (fs *FS) Path(ino uint64, name string) string {
	return tracePath(ino, name, func(ino uint64) place {
		n := fs.Node(ino)
		if n == nil {
			return place{}
		}
		n.mu.RLock()
		defer n.mu.RUnlock()
		return n.at
	})
}
