package simkv

import (
	"slices"
	"strings"
	"sync"

	"github.com/kvrangedb/kvr/device"
)

const (
	ghostLimit  = 1024 // deleted keys that listings still name
	usagePeriod = 256  // writes for which a usage figure is repeated
	repeatEvery = 8    // a listing names one key in so many twice
)

// habits is the state behind [Config.Misleading].
type habits struct {
	mu       sync.Mutex
	ghosts   []string // oldest first
	reported device.Usage
	staleFor int // writes until reported is read afresh
}

func (h *habits) noteWrite(op Op, key []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.staleFor--
	if op == OpDelete {
		h.ghosts = append(h.ghosts[max(0, len(h.ghosts)+1-ghostLimit):], string(key))
	}
}

func (h *habits) usage(m medium) (device.Usage, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.staleFor <= 0 {
		usage, err := m.Usage()
		if err != nil {
			return usage, err
		}
		h.reported, h.staleFor = usage, usagePeriod
	}
	return h.reported, nil
}

func (h *habits) list(m medium, prefix device.Prefix, visit func(key []byte) error) error {
	for _, ghost := range h.clone().ghosts {
		if strings.HasPrefix(ghost, string(prefix[:])) {
			if err := visit([]byte(ghost)); err != nil {
				return err
			}
		}
	}
	named := 0
	return m.List(prefix[:], func(key []byte) error {
		if named++; named%repeatEvery == 0 {
			if err := visit(slices.Clone(key)); err != nil {
				return err
			}
		}
		return visit(key)
	})
}

func (h *habits) clone() *habits {
	h.mu.Lock()
	defer h.mu.Unlock()
	return &habits{ghosts: slices.Clone(h.ghosts), reported: h.reported, staleFor: h.staleFor}
}
