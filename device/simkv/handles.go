package simkv

import (
	"fmt"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

// handles are a drive's iterator handles. It has one for each prefix that is being listed.
type handles struct {
	limit int // 0 for none

	mu       sync.Mutex
	listings map[device.Prefix]int // 0 for a handle that a power cut left open
}

func (h *handles) open(prefix device.Prefix) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if _, open := h.listings[prefix]; !open && h.limit > 0 && len(h.listings) >= h.limit {
		return fmt.Errorf("simkv: cannot list %x: all %d iterator handles are open", prefix, h.limit)
	}
	if h.listings == nil {
		h.listings = map[device.Prefix]int{}
	}
	h.listings[prefix]++
	return nil
}

func (h *handles) close(prefix device.Prefix) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listings[prefix]--; h.listings[prefix] == 0 {
		delete(h.listings, prefix)
	}
}

// inherit leaves old's handles open in h, which is new, each until its prefix is listed again.
func (h *handles) inherit(old *handles) {
	old.mu.Lock()
	defer old.mu.Unlock()
	h.listings = map[device.Prefix]int{}
	for prefix := range old.listings {
		h.listings[prefix] = 0
	}
}
