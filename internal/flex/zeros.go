package flex

import "bytes"

const (
	// zeroBlock is the unit in which zeros are looked for. Blocks start at its multiples in the space.
	zeroBlock = 4 << 10
	// minZeroRun is the shortest run that becomes a hole. Shorter ones would cut data into small records, which compress
	// worse and take more reads.
	minZeroRun = 4 * zeroBlock
)

var zeros [zeroBlock]byte

// WithZerosAsHoles makes e's spaces keep long runs of zeros as holes. Call it before the first Open.
func (e *Engine) WithZerosAsHoles() *Engine {
	e.zerosAsHoles = true
	return e
}

// findZeros returns the first run in data, which lies at off, that is to be a hole. If there is none, it is empty and
// at the end.
func (e *Engine) findZeros(data []byte, off int64) (start, end int) {
	for e.zerosAsHoles && end < len(data) {
		n := min(zeroBlock-int((off+int64(end))%zeroBlock), len(data)-end)
		switch {
		case bytes.Equal(data[end:end+n], zeros[:n]):
		case end-start >= minZeroRun:
			return start, end
		default:
			start = end + n
		}
		end += n
	}
	if end-start >= minZeroRun {
		return start, end
	}
	return len(data), len(data)
}

// withoutLastZeros returns what a small space stores of its data, which only a hole at its end can shorten.
func (e *Engine) withoutLastZeros(data []byte) []byte {
	if !e.zerosAsHoles {
		return data
	}
	if rest := bytes.TrimRight(data, "\x00"); len(data)-len(rest) >= minZeroRun {
		return rest
	}
	return data
}
