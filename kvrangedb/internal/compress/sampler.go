package compress

import (
	"sync"
	"sync/atomic"
)

// sampler collects values for a dictionary, and then lets ever more go by before it starts again.
type sampler struct {
	// skip is how many bytes are to go by first.
	skip atomic.Int64
	full atomic.Bool

	mu sync.Mutex
	// The values lie end to end.
	text  []byte
	ends  []int
	rests int
}

// The first rest is this many samples' worth of bytes. It doubles so many times: to 256 MiB, with the default sizes.
const (
	firstRest     = 16
	restDoublings = 6
)

// offer reports whether value has completed the sample.
func (s *sampler) offer(value []byte, sampleSize func() int) (completed bool) {
	if s.full.Load() || s.skip.Add(-int64(len(value))) >= 0 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text = append(s.text, value...)
	s.ends = append(s.ends, len(s.text))
	return len(s.text) >= sampleSize() && !s.full.Swap(true)
}

// take returns the sample, or nil if it is not complete, and starts a rest.
func (s *sampler) take() (samples [][]byte, size int) {
	if !s.full.Load() {
		return nil, 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.full.Load() {
		return nil, 0 // another goroutine has taken it
	}
	for _, end := range s.ends {
		samples, size = append(samples, s.text[size:end:end]), end
	}
	s.restLocked(size)
	return samples, size
}

func (s *sampler) rest(sampleSize int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.restLocked(sampleSize)
}

func (s *sampler) restLocked(sampleSize int) {
	s.skip.Store(int64(sampleSize) * firstRest << s.rests)
	s.text, s.ends, s.rests = nil, nil, min(s.rests+1, restDoublings)
	s.full.Store(false)
}
