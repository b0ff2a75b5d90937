package pack

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/kvrangedb/kvr/internal/base/record"
)

// StampSize is what a home adds to its entry.
//
//	home = epoch (u32) | ticket (u64) | entry
const StampSize = 12

// Stamp says which commit made a home. Write-back gives epoch 0, as it only brings home what is durable.
type Stamp struct {
	Epoch  uint32
	Ticket uint64
}

// logBits is how much of a written-back home's ticket is the number of a log record. The rest is its epoch.
const logBits = 40

// WrittenBack returns the stamp of a value that is brought home while the index has an epoch's log up to logStart.
// Only salvage asks when that was.
func WrittenBack(epoch uint32, logStart uint64) Stamp {
	if epoch>>(64-logBits) != 0 || logStart>>logBits != 0 {
		return Stamp{}
	}
	return Stamp{Ticket: uint64(epoch)<<logBits | logStart}
}

// WrittenBackAt is the inverse of WrittenBack. Its epoch is 0 if the stamp does not tell, as in format 1.
func (s Stamp) WrittenBackAt() (epoch uint32, logStart uint64) {
	return uint32(s.Ticket >> logBits), s.Ticket & (1<<logBits - 1)
}

// HomeID returns the home of a key.
func HomeID(store uint32, seed uint64, key []byte) record.ID {
	hash := xxh3.Hash128Seed(key, seed)
	return record.ID{Kind: record.Home, Store: store, Epoch: uint32(hash.Hi), Number: hash.Lo}
}

func (s Stamp) salt(id record.ID, kind byte) uint32 {
	return salt(id, 0, kind) ^ record.ID{Kind: record.Home, Epoch: s.Epoch, Number: s.Ticket}.Salt(0)
}

// AppendHome appends the record that holds an unsalted entry at its home.
func AppendHome(b []byte, id record.ID, stamp Stamp, e *Entry) []byte {
	b = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(b, stamp.Epoch), stamp.Ticket)
	start, kind := len(b), e.storedKind(Put, false)
	b = append(b, e.Raw...)
	place(b[start:], kind, stamp.salt(id, kind))
	return b
}

// VerifyHome parses and checks a private copy of a home, and leaves its entry unsalted.
func (e *Entry) VerifyHome(home []byte, id record.ID) (Stamp, error) {
	if len(home) > StampSize && e.Parse(home[StampSize:]) && len(e.Raw) == len(home)-StampSize {
		stamp := Stamp{binary.LittleEndian.Uint32(home), binary.LittleEndian.Uint64(home[4:])}
		if e.verify(stamp.salt(id, e.Raw[kindOffset])) {
			return stamp, nil
		}
	}
	return Stamp{}, id.Damaged("fails its checksum")
}
