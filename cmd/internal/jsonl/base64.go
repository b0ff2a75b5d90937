package jsonl

import (
	"encoding/base64"
	"errors"
)

// base64Decoder decodes a text that comes in pieces. Unlike the streaming decoder of encoding/base64, it refuses
// whatever follows padding, wherever the pieces end.
type base64Decoder struct {
	// pending is the characters that are not decoded yet, without line breaks.
	pending []byte
	// read counts all characters, and decoded those that have left pending.
	read, decoded int
	padded        bool
}

func (d *base64Decoder) reset() { *d = base64Decoder{pending: d.pending[:0]} }

// append appends what it can of the text so far. More says whether another piece follows.
func (d *base64Decoder) append(dst, piece []byte, more bool) ([]byte, error) {
	const quantum = 4
	d.read += len(piece)
	for _, c := range piece {
		if c != '\r' && c != '\n' {
			d.pending = append(d.pending, c)
		}
	}
	n := len(d.pending)
	if more {
		n -= n % quantum
	}
	if n == 0 {
		return dst, nil
	}
	if d.padded {
		return dst, base64.CorruptInputError(d.decoded)
	}
	dst, err := base64.StdEncoding.AppendDecode(dst, d.pending[:n])
	if offset, corrupt := errors.AsType[base64.CorruptInputError](err); corrupt {
		return dst, offset + base64.CorruptInputError(d.decoded)
	}
	d.padded, d.decoded = d.pending[n-1] == '=', d.decoded+n
	d.pending = d.pending[:copy(d.pending, d.pending[n:])]
	return dst, err
}
