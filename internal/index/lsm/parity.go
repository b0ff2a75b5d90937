package lsm

import (
	"crypto/subtle"
	"encoding/binary"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// A run's blocks, laid end to end, are cut into rows of one width, and its parity is the XOR of the rows. So lost
// blocks can be made again as long as no two of them have a byte in the same column, which holds for any
// neighbours that together are no longer than a row.
//
//	parity = XOR of the rows | checksum of each block (u32)

const (
	// parityRows is how many rows a long run has. A repair reads about two blocks from each.
	parityRows = 32
	// sectorSize is the most that one fault of a disk is taken to destroy.
	sectorSize = 4 << 10
)

// parityWidth returns the width for a new run: enough for all the blocks that one sector can touch.
func (r *run) parityWidth() int {
	width := (r.size + parityRows - 1) / parityRows
	// A sector that starts in the last byte of block i touches those up to end, which have after bytes.
	end, after := 0, 0
	for i := range r.slots {
		size := int(r.slots[i].size)
		if end > i {
			after -= size
		}
		for end = max(end, i+1); end < len(r.slots) && after < sectorSize-1; end++ {
			after += int(r.slots[end].size)
		}
		width = max(width, size+after)
	}
	return width
}

// storedWidth returns the width of the parity that the run has.
func (r *run) storedWidth() int { return int(r.ref.Size) - record.ChecksumSize*len(r.slots) }

// makeParity returns the parity of a run whose blocks are all resident.
func (r *run) makeParity(width int) []byte {
	parity := make([]byte, width, width+record.ChecksumSize*len(r.slots))
	offset := 0
	for i := range r.slots {
		b := r.slots[i].resident()
		xorInto(parity[:width], offset, b)
		parity = binary.LittleEndian.AppendUint32(parity, record.Checksum(b))
		offset += len(b)
	}
	return parity
}

// xorInto XORs data, which lies at an offset of its run, into the columns of row that it falls in.
func xorInto(row []byte, offset int, data []byte) {
	for column := offset % len(row); len(data) > 0; column = 0 {
		data = data[subtle.XORBytes(row[column:], row[column:], data):]
	}
}

// recoverBlock makes the block of lost from the run's parity and the blocks that share a column with it.
func (x *Index) recoverBlock(r *run, lost *slot) (block, error) {
	parity, err := x.read(r.ref)
	if err != nil {
		return nil, err
	}
	row, checksums := parity[:r.storedWidth()], parity[r.storedWidth():]
	lostOffset := 0
	for i := 0; &r.slots[i] != lost; i++ {
		lostOffset += int(r.slots[i].size)
		checksums = checksums[record.ChecksumSize:]
	}
	lostColumn, offset := lostOffset%len(row), 0
	for i := range r.slots {
		s := &r.slots[i]
		// How far the block starts after the lost one does, going round the row.
		distance := (offset - lostColumn + len(row)) % len(row)
		sharesColumn := distance < int(lost.size) || distance+int(s.size) > len(row)
		if s != lost && sharesColumn {
			b := s.resident()
			if b == nil {
				if b, err = x.readStoredBlock(r, s); err != nil {
					return nil, err
				}
			}
			xorInto(row, offset, b)
		}
		offset += int(s.size)
	}
	b := make(block, lost.size)
	copy(b[copy(b, row[lostColumn:]):], row)
	if record.Checksum(b) != binary.LittleEndian.Uint32(checksums) || !b.wellFormed(int(lost.end-lost.start)) {
		return nil, r.ref.ID().Damaged("is not the parity of its run")
	}
	return b, nil
}
